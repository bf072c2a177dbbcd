"""Balance the Upkie wheeled biped with MPC, and recover from a shove that makes the QP infeasible."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robodiff import mpc, qp, viz
from robodiff.robots import wheeled_pendulum as pendulum
from robodiff.robots.upkie import Upkie

PERIOD = 0.005  # s, for control at 200 Hz
DURATION = 14.0  # s
CRUISE_SPEED, CRUISE_START, CRUISE_END = 0.8, 2.0, 11.0  # m/s, s, s
SHOVE_FORCE, SHOVE_START, SHOVE_DURATION = -45.0, 6.0, 0.1  # N along x, s, s
FALLEN_PITCH = 1.0  # rad


class Sample(NamedTuple):
    """One control step."""

    time: float  # s
    command: float  # m/s
    pitch: float  # rad
    speed: float  # m/s
    acceleration: float  # m/s²
    shove: float  # N
    status: qp.Status
    pitch_shift: float  # rad, the most that the plan goes beyond the limit
    solve_time: float  # s


Order = tuple[float, float]  # for one step: the speed to keep (m/s), and the force of a shove that begins (N)


def script() -> Iterator[Order]:
    for tick in range(round(DURATION / PERIOD)):
        speed = CRUISE_SPEED if CRUISE_START <= tick * PERIOD < CRUISE_END else 0.0
        yield speed, SHOVE_FORCE if tick == round(SHOVE_START / PERIOD) else 0.0


class Remote:
    """The controls on the page, with which a person overrides the script."""

    def __init__(self) -> None:
        self.speed = viz.Slider("speed (m/s)", np.linspace(-1.5, 1.5, 31), 0.0)
        self.strength = viz.Slider("shove (N)", np.linspace(5, 70, 14), abs(SHOVE_FORCE))
        self.backwards, self.forwards = viz.Button("Shove backwards"), viz.Button("Shove forwards")
        self.controls: list[viz.Slider | viz.Button] = [self.speed, self.strength, self.backwards, self.forwards]

    def steer(self, orders: Iterable[Order]) -> Iterator[Order]:
        for speed, force in orders:
            self.speed.suggest(speed)
            direction = self.forwards.was_pressed() - self.backwards.was_pressed()
            yield self.speed.value, direction * self.strength.value or force


def simulate(robot: Upkie, orders: Iterable[Order]) -> Iterator[Sample]:
    """Run the control loop, and yield each step before the robot moves. It stops early if the robot falls."""
    problem = pendulum.problem(robot.pendulum_length())
    controller = mpc.Controller(problem)
    lookahead = pendulum.TIMESTEP * np.arange(1, problem.horizon + 1)
    reference = np.zeros((problem.horizon, 4))
    for tick, (command, force) in enumerate(orders):
        if force:
            robot.shove([force, 0.0, 0.0], SHOVE_DURATION)
        state = robot.observe()
        position, pitch, speed, _ = state
        # The reference starts where the robot is, so it does not race to make up the ground lost to a shove.
        reference[:, 0] = position + command * lookahead
        reference[:, 2] = command

        started = time.perf_counter()
        step = controller.step(state, reference)
        solve_time = time.perf_counter() - started

        shove, shift = robot.data.xfrc_applied[:, 0].sum(), abs(step.moved.get("pitch", 0.0))
        yield Sample(tick * PERIOD, command, pitch, speed, step.u[0], shove, step.status, shift, solve_time)
        if abs(pitch) > FALLEN_PITCH:
            return
        robot.command(step.u[0])
        robot.advance(PERIOD)


def play(robot: Upkie, orders: Iterable[Order], player: viz.Player) -> Iterator[Sample]:
    for sample in simulate(robot, orders):
        caption = f"command {sample.command:z.1f} m/s  speed {sample.speed:+z.1f} m/s  {sample.status.name}"
        player.show(robot.data, caption)
        yield sample


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, for as long as the page is open. Write a replay and plots to `out`."""
    robot, remote = Upkie(), Remote()
    with viz.Player(
        robot.model, live=not headless, save=out and out / "replay.html", controls=remote.controls
    ) as player:
        samples = list(play(robot, remote.steer(script()), player))
        log = np.rec.fromrecords(samples, dtype=[(name, float) for name in Sample._fields])
        succeeded = summarize(log)
        if out is not None:
            plot(log, out)
        while player.is_watched:
            if abs(robot.observe()[1]) > FALLEN_PITCH:
                robot.reset()
            for _ in play(robot, remote.steer(player.while_watched((0.0, 0.0))), player):
                pass
    if out is not None:
        print(f"Wrote replay.html, state.png and control.png to {out}")
    return 0 if succeeded else 1


def summarize(log: np.recarray) -> bool:
    """Print what was measured, and return whether the robot stayed up and every solve succeeded."""
    fell = abs(log.pitch[-1]) > FALLEN_PITCH
    solved, recovered = np.sum(log.status == qp.Status.SOLVED), np.sum(log.status == qp.Status.RECOVERED)
    failures = log[~np.isin(log.status, [qp.Status.SOLVED, qp.Status.RECOVERED])]
    failed = len(failures)
    median, slow, worst = 1e6 * np.percentile(log.solve_time, [50, 99, 100])
    print(f"Upkie FELL at {log.time[-1]:.2f} s" if fell else f"Upkie stayed up for {len(log) * PERIOD:g} s")
    print(f"  steps       {len(log)} at {1 / PERIOD:g} Hz: {solved} solved, {recovered} recovered, {failed} failed")
    if failed:
        print(f"  FAILED      first at {failures[0].time:.3f} s, with {qp.Status(int(failures[0].status)).name}")
    print(f"  solve time  median {median:.0f} us, 99th percentile {slow:.0f} us, worst {worst:.0f} us")
    print(f"  pitch       peak {np.abs(log.pitch).max():.3f} rad (limit {pendulum.PITCH_LIMIT:g})")
    print(f"  speed       peak {np.abs(log.speed).max():.2f} m/s (limit {pendulum.SPEED_LIMIT:g})")
    print(f"  input       peak {np.abs(log.acceleration).max():.2f} m/s^2 (limit {pendulum.ACCELERATION_LIMIT:g})")
    if not fell:
        cruise = log[log.time < CRUISE_END][-1]
        print(f"  tracking    {cruise.speed:.3f} m/s at {CRUISE_END:g} s, for a command of {cruise.command:g}")
    return not fell and not failed


def plot(log: np.recarray, out: Path) -> None:
    """Write the state against its limits, and what the controller did."""
    both = np.array([-1.0, 1.0])
    shaded = {"recovered": log.status == qp.Status.RECOVERED, "shove": log.shove != 0}
    speeds = {"measured": log.speed, "command": log.command}
    state = [
        viz.Panel("pitch (rad)", {"measured": log.pitch}, limits=both * pendulum.PITCH_LIMIT),
        viz.Panel("speed (m/s)", speeds, limits=both * pendulum.SPEED_LIMIT),
    ]
    control = [
        viz.Panel("acceleration (m/s²)", {"input": log.acceleration}, limits=both * pendulum.ACCELERATION_LIMIT),
        viz.Panel("shift of pitch limit (rad)", {"largest in plan": log.pitch_shift}),
        viz.Panel("solve time (µs)", {"measured": 1e6 * log.solve_time}, limits=[1e6 * PERIOD], log=True),
    ]
    viz.save_plot(out / "state.png", log.time, state, shaded=shaded)
    viz.save_plot(out / "control.png", log.time, control, shaded=shaded)
