"""Walk a humanoid by its zero-moment point, with noise that keeps making the QP infeasible."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from robodiff import mpc, qp, viz
from robodiff.demos import _walker_scene as scene
from robodiff.robots import cart_table

STEPS = 100
STRIDE = 0.2  # m
NOISE = 0.1  # m/s², added to the acceleration of the centre of mass at each step
FRAMES = 5  # per step
AXES = ("forward", "sideways")


class Sample(NamedTuple):
    """One control step, along both axes."""

    state: np.ndarray  # (2, 3)
    steps: list[mpc.Step]


def simulate(rng: np.random.Generator) -> Iterator[Sample]:
    problem = cart_table.problem()
    controllers = [mpc.Controller(problem) for _ in AXES]
    state, references = np.zeros((2, 3)), np.zeros((2, problem.horizon, 3))
    for now in range(STEPS):
        state[:, 2] += NOISE * rng.normal(size=2)
        # The centre of mass is to stay half-way between the feet.
        middle = cart_table.feet(now + np.arange(problem.horizon + 1), STRIDE).centres.mean(axis=1).T
        references[..., 0], references[..., 1] = middle[:, 1:], np.diff(middle) / cart_table.TIME_STEP
        steps = []
        for axis, controller in enumerate(controllers):
            controller.update(**cart_table.limits(now, axis, STRIDE))
            steps.append(controller.step(state[axis], references[axis]))
        yield Sample(state, steps)
        state = state @ problem.A.T + np.array([step.u for step in steps]) @ problem.B.T


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    model = scene.make_model()
    data, samples = mujoco.MjData(model), []
    A, B = mpc.discretize(np.eye(3, k=1), [0, 0, 1], cart_table.TIME_STEP / FRAMES)
    with viz.Player(model, live=not headless, save=out and out / "replay.html") as player:
        for now, sample in enumerate(simulate(np.random.default_rng(0))):
            samples.append(sample)
            state, jerk = sample.state, np.array([step.u for step in sample.steps])
            moved = [
                f"{axis} limit moved {1e3 * abs(step.moved['zmp']):.0f} mm"
                for axis, step in zip(AXES, sample.steps, strict=True)
                if step.moved
            ]
            for moment in now + np.arange(FRAMES) / FRAMES:
                data.time = moment * cart_table.TIME_STEP
                scene.pose(model, data, state, cart_table.feet(moment, STRIDE))
                player.show(data, "  ".join(moved) or "ZMP within its margin")
                state = state @ A.T + jerk @ B.T

    states = np.array([sample.state for sample in samples])
    statuses = np.array([[step.status for step in sample.steps] for sample in samples])
    supports = np.array([cart_table.feet(np.arange(STEPS), STRIDE).support(axis) for axis in range(2)])
    succeeded = summarize(states, statuses, supports)
    if out is not None:
        plot(states, statuses, supports, out / "zmp.png")
        print(f"Wrote replay.html and zmp.png to {out}")
    return 0 if succeeded else 1


def summarize(states: np.ndarray, statuses: np.ndarray, supports: np.ndarray) -> bool:
    """Print what was measured, and return whether every solve succeeded and the ZMP stayed under the feet."""
    zmp = (states @ cart_table.ZMP).T
    clearance = np.minimum(zmp - supports[:, 0], supports[:, 1] - zmp).min()
    solved, recovered = np.sum(statuses == qp.Status.SOLVED), np.sum(statuses == qp.Status.RECOVERED)
    failed = statuses.size - solved - recovered
    succeeded = clearance >= 0 and not failed
    print(f"{'Walked' if succeeded else 'FAILED to walk'} {states[-1, 0, 0]:.2f} m with noise of {NOISE:g} m/s^2")
    print(f"  solves  {statuses.size}: {solved} solved, {recovered} recovered, {failed} failed")
    print(
        f"  ZMP     at least {1e3 * clearance:.0f} mm inside the soles, for a margin of {1e3 * cart_table.MARGIN:.0f}"
    )
    return bool(succeeded)


def plot(states: np.ndarray, statuses: np.ndarray, supports: np.ndarray, path: Path) -> None:
    panels = []
    for axis, (name, (low, high)) in enumerate(zip(AXES, supports, strict=True)):
        curves = {"centre of mass": states[:, axis, 0], "ZMP": states[:, axis] @ cart_table.ZMP}
        panels.append(viz.Panel(f"{name} (m)", curves | {"soles, least": low, "soles, greatest": high}))
    recovered = np.any(statuses == qp.Status.RECOVERED, axis=1)
    viz.save_plot(path, cart_table.TIME_STEP * np.arange(STEPS), panels, shaded={"recovered": recovered})
