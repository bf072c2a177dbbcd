"""Balance an Upkie in PyBullet or, given the id Upkie-Spine-Pendulum, on the robot. See docs/hardware.md."""

import argparse
import sys

from robodiff import mpc
from robodiff.robots import upkie_env, wheeled_pendulum

__all__: list[str] = []

PERIOD = 0.005  # s


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m robodiff.robots.balance_upkie", description=__doc__)
    parser.add_argument("env_id", choices=["Upkie-PyBullet-Pendulum", "Upkie-Spine-Pendulum"])
    parser.add_argument("--duration", type=float, default=10.0, help="seconds (default: %(default)s)")
    parser.add_argument("--log", help="a CSV file to create")
    options = parser.parse_args(argv)
    if not 0 < options.duration < float("inf"):
        parser.error("--duration must be positive and finite")

    try:
        from upkie.exceptions import SpineError, UpkieTimeoutError
    except ModuleNotFoundError:
        parser.exit(2, "error: this needs robodiff's upkie extra: pip install '.[upkie]'\n")

    controller = mpc.Controller(wheeled_pendulum.problem())
    try:
        plant = upkie_env.plant(options.env_id, frequency=1 / PERIOD)
        report = mpc.run_loop(
            controller,
            plant,
            period=PERIOD,
            plan_step=wheeled_pendulum.TIMESTEP,
            duration=options.duration,
            log=options.log,
            paced=not plant.simulated,
        )
    except (SpineError, UpkieTimeoutError) as error:
        parser.exit(2, f"error: no spine answers; start it, and try again ({error})\n")
    except OSError as error:
        parser.exit(2, f"error: {error}\n")
    print(report)
    return 0 if report.cause is mpc.StopCause.FINISHED else 1


if __name__ == "__main__":
    sys.exit(main())
