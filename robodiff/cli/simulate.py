"""`robodiff simulate`: run a model, show it, and write a log."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from robodiff.cli import model, options
from robodiff.cli.messages import UsageError, blaming_input, tell

if TYPE_CHECKING:
    from robodiff import contact
    from robodiff._common.arrays import Array

SUMMARY = "simulate an MJCF or URDF model"
DETAILS = "Simulate a model, write log.csv and replay.html, and play it in the browser with its contact forces."
EXAMPLES = (
    "simulate robot.xml --duration 2 --out run",
    "simulate go1/scene.xml --keyframe home",
    "simulate robot.urdf --floating-base --floor --actuators position --headless",
    "simulate pendulum.xml --qpos 0.5 --qvel -1",
)

_MOST_STEPS = 10**7  # every step is kept in memory
# The library's messages for these speak of Python's arguments.
_ADVICE = {
    "MAX_ITER": "The contact solver did not converge in some steps. Try a shorter --dt.",
    "INVALID_DATA": "The state is no longer finite. Check --qpos, --qvel and --control, or try a shorter --dt.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: out/ and the model's name)")
    parser.add_argument("--headless", action="store_true", help="only write the files")
    parser.add_argument(
        "--duration", type=options.positive, default=3.0, metavar="S", help="seconds to simulate (default: %(default)g)"
    )
    parser.add_argument("--dt", type=options.positive, metavar="S", help="the time step (default: the file's)")
    parser.add_argument(
        "--stepping",
        choices=("dynamic", "convex", "quasistatic"),
        default="dynamic",
        help="Coulomb's law (the default), its convex relaxation, or motion without momentum",
    )
    parser.add_argument("--max-contacts", type=options.count, metavar="N", help="how many contact forces to show")
    parser.add_argument(
        "--keyframe", metavar="NAME", help="start from this keyframe of the file, and hold its controls"
    )
    for name, what in (
        ("qpos", "the starting positions"),
        ("qvel", "the starting velocities"),
        ("control", "constant controls"),
    ):
        parser.add_argument(
            f"--{name}", type=options.number, nargs="+", metavar="X", help=f"{what}, in MuJoCo's layout"
        )


def run(arguments: argparse.Namespace) -> int:
    import jax

    from robodiff import contact, viz
    from robodiff.contact.internal import keyframe_of, with_mocap

    with jax.enable_x64(True), blaming_input():
        scene, out = model.load(arguments), arguments.out or Path("out", arguments.model.stem)
        dt = arguments.dt or scene.structure.timestep
        if not dt * _MOST_STEPS >= arguments.duration:
            raise UsageError(f"that is more than {_MOST_STEPS:,} steps of {dt:g} s: lower --duration or raise --dt")
        start = keyframe_of(scene, arguments.keyframe)
        qpos, qvel, control = (_vector(arguments, name, getattr(start, name)) for name in ("qpos", "qvel", "control"))
        scene = with_mocap(scene, start.mocap)
        kind = contact.Quasistatic if arguments.stepping == "quasistatic" else contact.Dynamic
        stepping = kind(coulomb=arguments.stepping == "dynamic", max_contacts=arguments.max_contacts)
        options.prepare_out(out)
        state, steps = contact.State(qpos, qvel, act=start.act), max(1, round(arguments.duration / dt))
        path = _roll_out(scene, state, control, dt, stepping, steps)

    contact.write_log(out / "log.csv", scene, state, path, control, dt)
    viz.show(scene, path, dt, live=False, save=out / "replay.html")
    counts = path.tally()
    tally = ", ".join(f"{count} {status.name}" for status, count in counts.items())
    print(f"Simulated {steps * dt:g} s in {steps} steps: {tally}")
    print(f"Wrote log.csv and replay.html to {out}")
    failures = [status for status in counts if status > contact.Status.RECOVERED]
    for status in failures:
        tell(f"{status.name}: {_ADVICE.get(status.name, status.message)}")
    if not arguments.headless:
        viz.show(scene, path, dt)
    return 1 if failures else 0


def _vector(arguments: argparse.Namespace, name: str, default: "Array") -> "Array":
    import numpy as np

    vector = np.array(getattr(arguments, name) or default)
    if vector.shape != default.shape or not np.isfinite(vector).all():
        raise UsageError(f"--{name} needs {default.size} finite numbers for this model")
    return vector


def _roll_out(
    scene: "contact.Scene",
    state: "contact.State",
    control: "Array",
    dt: float,
    stepping: "contact.Dynamic | contact.Quasistatic",
    steps: int,
) -> "contact.Path":
    """Under a progress bar."""
    import numpy as np
    from tqdm import tqdm

    from robodiff import contact

    simulator = contact.Simulator(scene, dt, stepping)
    arrays: list[np.ndarray] = []
    simulator.reset(state)
    for step in tqdm(range(steps), "simulating", unit=" steps", leave=False, disable=None):
        state = simulator.step(control)
        row = state.qpos, state.qvel, np.int32(state.status), *simulator.forces()
        arrays = arrays or [np.empty((steps, *own.shape), own.dtype) for own in row]
        for array, own in zip(arrays, row, strict=True):
            array[step] = own
    return contact.Path(arrays[0], arrays[1], arrays[2], contact.Forces(*arrays[3:]))
