"""Bring a chain of masses to rest with MPC, after a kick that throws it beyond its limits."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from robodiff import mpc, qp, viz
from robodiff.demos import _chain_scene
from robodiff.robots import mass_chain
from robodiff.robots.mass_chain import MASSES, STATE_NAMES, TIME_STEP

STEPS, KICK_STEP = 240, 25
KICK = 4.8  # m and m/s, added to every displacement and every speed
AT_REST = 0.01  # m and m/s
SPEED_UP = 8  # of the 3D view
FRAMES_PER_STEP = 3


class Sample(NamedTuple):
    """One control step."""

    time: float  # s
    x: np.ndarray  # (12,), m and m/s
    u: np.ndarray  # (3,), N
    status: qp.Status
    raised: np.ndarray  # (12,), the most that each upper limit moved in this plan
    lowered: np.ndarray  # (12,), likewise for each lower limit, as a positive number


def simulate() -> Iterator[Sample]:
    """Run the control loop, and yield each step before the chain moves."""
    problem = mass_chain.problem()
    controller = mpc.Controller(problem)
    x = np.random.default_rng(0).uniform(-0.5, 0.5, 2 * MASSES)
    for tick in range(STEPS):
        step = controller.step(x)
        raised, lowered = step.shift.max(axis=0, initial=0), (-step.shift).max(axis=0, initial=0)
        yield Sample(tick * TIME_STEP, x, step.u, step.status, raised, lowered)
        x = np.asarray(problem.A @ x + problem.B @ step.u) + (KICK if tick == KICK_STEP else 0.0)


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, and write a replay and plots to `out` if it is given."""
    model = _chain_scene.build()
    data, samples = mujoco.MjData(model), []
    A, B = mass_chain.dynamics(TIME_STEP / FRAMES_PER_STEP)
    with viz.Player(model, live=not headless, save=out and out / "replay.html") as player:
        for sample in simulate():
            samples.append(sample)
            x, moved = sample.x, np.count_nonzero([sample.raised, sample.lowered])
            for now in sample.time + TIME_STEP * np.arange(FRAMES_PER_STEP) / FRAMES_PER_STEP:
                data.time = now / SPEED_UP
                _chain_scene.pose(model, data, x[:MASSES], sample.lowered[:MASSES], sample.raised[:MASSES])
                player.show(
                    data, f"{now:.0f} s, played {SPEED_UP} times as fast  {sample.status.name}  {moved} limits moved"
                )
                x = A @ x + B @ sample.u
    log = Sample(*map(np.array, zip(*samples, strict=True)))  # type: ignore[arg-type]
    succeeded = summarize(log)
    if out is not None:
        plot(log, out)
        print(f"Wrote replay.html, state.png and control.png to {out}")
    return 0 if succeeded else 1


def summarize(log: Sample) -> bool:
    """Print which limits moved, and return whether the chain came to rest and every solve succeeded."""
    solved, recovered = np.sum(log.status == qp.Status.SOLVED), np.sum(log.status == qp.Status.RECOVERED)
    failed, motion = len(log.x) - solved - recovered, np.abs(log.x[-1]).max()
    outcome = "came to rest" if motion < AT_REST else "is STILL MOVING"
    print(f"The chain {outcome}: its largest state is {motion:.2g} after {len(log.x) * TIME_STEP:g} s")
    print(f"  steps  {len(log.x)}: {solved} solved, {recovered} recovered, {failed} failed")
    print(f"  {'limit':14}  most lowered  most raised  steps moved")
    for name, lowered, raised in zip(STATE_NAMES, log.lowered.T, log.raised.T, strict=True):
        if steps := np.count_nonzero(lowered + raised):
            print(f"  {name:14}  {lowered.max():12.2f}  {raised.max():11.2f}  {steps:11}")
    return motion < AT_REST and not failed


def plot(log: Sample, out: Path) -> None:
    """Write the state against its limits, and what the controller did."""

    def numbered(name: str, columns: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{name} {i}": column for i, column in enumerate(columns.T, 1)}

    both, shift = np.array([-1.0, 1.0]), np.maximum(log.raised, log.lowered)
    state = [
        viz.Panel("displacement (m)", numbered("mass", log.x[:, :MASSES]), limits=both * mass_chain.STATE_LIMIT),
        viz.Panel("speed (m/s)", numbered("mass", log.x[:, MASSES:]), limits=both * mass_chain.STATE_LIMIT),
    ]
    control = [
        viz.Panel("tension (N)", numbered("actuator", log.u), limits=both * mass_chain.TENSION_LIMIT),
        viz.Panel("shift of position limit (m)", numbered("mass", shift[:, :MASSES])),
        viz.Panel("shift of speed limit (m/s)", numbered("mass", shift[:, MASSES:])),
    ]
    for name, panels in (("state.png", state), ("control.png", control)):
        viz.save_plot(out / name, log.time, panels, shaded={"recovered": log.status == qp.Status.RECOVERED})
