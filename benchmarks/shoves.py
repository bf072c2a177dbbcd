"""Whether the Upkie in MuJoCo regains its speed after a shove. Run `python -m benchmarks.shoves`."""

import itertools
import math
import multiprocessing

import numpy as np

from benchmarks.tables import print_setting, print_table
from robodiff import mpc
from robodiff.robots import wheeled_pendulum as pendulum
from robodiff.robots.upkie import Upkie

SPEEDS = (0.0, 0.8, 1.5, 2.2)  # m/s
FORCES = (-60, -58, -55, -45, 35, 45, 50, 55, 58, 60)  # N, for 0.1 s
PERIOD = 0.005  # s
SHOVE_TIME, END_TIME = 3.5, 14.0  # s
CLOSE, HOLD = 0.05, 0.5  # the speed is regained once it stays this near (m/s) for this long (s)
FALLEN_PITCH = 1.0  # rad

SHIPPED = pendulum.problem()
PROBLEMS = {
    "No limits on states": SHIPPED.replace(x_min=None, x_max=None),
    "Limits, not tightened": SHIPPED.replace(tightening=None),
    "As shipped": SHIPPED,
}


def time_to_regain(robot: Upkie, problem: mpc.Problem, speed: float, force: float) -> float:
    """Seconds from the shove: infinite if the robot runs away, and NaN if it falls."""
    controller, reference = mpc.Controller(problem), np.tile([0.0, 0.0, speed, 0.0], (problem.horizon, 1))
    ahead, shove_tick = speed * pendulum.TIMESTEP * np.arange(1, problem.horizon + 1), round(SHOVE_TIME / PERIOD)
    last_miss = shove_tick
    for tick in range(round(END_TIME / PERIOD)):
        if tick == shove_tick:
            robot.shove([force, 0.0, 0.0], 0.1)
        x = robot.observe()
        if abs(x[1]) > FALLEN_PITCH:
            return math.nan
        if abs(x[2] - speed) > CLOSE:
            last_miss = max(tick, last_miss)
        if (tick - last_miss) * PERIOD > HOLD:
            return (last_miss - shove_tick) * PERIOD
        reference[:, 0] = x[0] + ahead
        robot.command(controller.step(x, reference).u[0])
        robot.advance(PERIOD)
    return math.inf


def sweep(name: str) -> np.ndarray:
    robot, times = Upkie(), []
    for speed, force in itertools.product(SPEEDS, FORCES):
        robot.reset()
        times.append(time_to_regain(robot, PROBLEMS[name], speed, force))
    return np.array(times)


def main() -> None:
    print_setting("mujoco")
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        results = pool.map(sweep, PROBLEMS)
    possible, rows = np.isfinite(results[0]), []
    for name, times in zip(PROBLEMS, results, strict=True):
        regained = np.isfinite(times)
        counts = regained, np.isinf(times), np.isnan(times), possible & ~regained
        rows.append([name, *(int(count.sum()) for count in counts), float(times[regained].max())])
    header = ["Controller", "Regains its speed", "Runs away", "Falls", "Fails where the first does not", "Slowest (s)"]
    print_table(header, rows, "shoves")


if __name__ == "__main__":
    main()
