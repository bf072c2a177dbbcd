"""Time and memory at ten times the batch, the horizon and the rollout. Run `python -m benchmarks.scaling`."""

import functools
from collections.abc import Callable, Iterator

import jax
import mujoco
import numpy as np

from benchmarks import batch_solvers as solvers
from benchmarks import rollouts
from benchmarks.comparison import duration
from benchmarks.random_problems import strictly_convex
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import best_times, peak_bytes
from robodiff import contact, mpc, qp
from robodiff.robots import mass_chain


def batch_of(size: int) -> Callable[[], object]:
    problem = strictly_convex(np.random.default_rng(0), size, 12, 32)
    return solvers.jitted(functools.partial(solvers.robodiff_solve, kappa=solvers.KAPPA), problem, True)


def horizon_of(size: int) -> Callable[[], object]:
    """The first call builds the controller, and so shows its memory."""
    problem, x = mass_chain.problem(size), np.random.default_rng(0).normal(size=2 * mass_chain.MASSES)
    controller = functools.cache(lambda: mpc.Controller(problem, tol=solvers.TOL, solver="stagewise"))

    def run() -> None:
        controller().reset()
        if controller().step(x).status != qp.Status.SOLVED:
            raise RuntimeError("a solve failed, so the times would not be comparable")

    return run


def rollout_of(size: int) -> Callable[[], object]:
    """The steps divide the same motion, so that the box slides through as much of a long rollout as of a short one."""
    model = mujoco.MjModel.from_xml_string(rollouts.BOX)
    stepper, dt = contact.Dynamic(coulomb=False), rollouts.DT * rollouts.STEPS / size
    run = rollouts.by_robodiff(model, model.qpos0, np.zeros(0), stepper, size, dt)
    return rollouts.batched(run, rollouts.launches(model, 64), with_gradients=True)


def rows() -> Iterator[list[object]]:
    for work, make, size in (
        ("batch of QPs with n = 12 and m = 32, smoothed gradients", batch_of, 1024),
        ("horizon of the chain, a cold stage-wise step", horizon_of, 30),
        ("the same", horizon_of, 300),
        ("steps in 64 rollouts of the box, gradients", rollout_of, 50),
    ):
        calls = [make(size), make(10 * size)]
        memory = [(peak_bytes(call) or np.nan) / 1e6 for call in calls]
        small, large = best_times(calls, rounds=3)
        yield [work, size, duration(small), duration(large), large / small, *memory, memory[1] / memory[0]]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    header = ["What grows", "From", "Time", "At ten times", "Growth", "Memory (MB)", "At ten times", "Growth"]
    print_table(header, rows(), "scaling")


if __name__ == "__main__":
    main()
