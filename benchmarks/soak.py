"""A million control steps with random kicks. Run `python -m benchmarks.soak`; it fails if a promise is broken."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.tables import print_setting, print_table
from robodiff import mpc, qp
from robodiff.robots import mass_chain, wheeled_pendulum

STEPS = 1_000_000
KICK_RATE = 0.004  # per step
MOST_GROWTH = 256  # KiB; a leak of one byte a step would be more


class Soak(NamedTuple):
    microseconds: np.ndarray
    statuses: np.ndarray
    bad_inputs: int  # steps with a planned input that is not finite or is beyond its limits
    falls: int
    growth: int  # KiB of resident memory, after the first tenth of the run


def resident_kib() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") // 1024


def soak(controller: mpc.Controller, kick: np.ndarray, fallen: np.ndarray, steps: int) -> Soak:
    """Kicks are Gaussian, and between them there is noise of a fiftieth of their size. A fall restarts the plant."""
    problem, rng, x = controller.problem, np.random.default_rng(0), np.zeros(len(kick))
    # Filled at once, so that their pages do not count as growth.
    microseconds, statuses = np.ones(steps), np.ones(steps, np.int8)
    bad_inputs = falls = settled = 0
    for index in range(steps):
        start = time.perf_counter_ns()
        step = controller.step(x)
        microseconds[index], statuses[index] = (time.perf_counter_ns() - start) / 1e3, step.status
        inputs = step.inputs
        bad_inputs += not ((problem.u_min <= inputs) & (inputs <= problem.u_max)).all()
        size = 1 if rng.random() < KICK_RATE else 0.02
        x = problem.A @ x + problem.B @ step.u + size * kick * rng.normal(size=len(x))
        if (abs(x) > fallen).any():
            x, falls = np.zeros(len(x)), falls + 1
        if index == steps // 10:
            settled = resident_kib()
    return Soak(microseconds, statuses, bad_inputs, falls, resident_kib() - settled)


PLANTS = {
    "pendulum": (wheeled_pendulum.problem, np.array([0, 0.05, 1, 1.5]), np.array([np.inf, np.pi / 2, np.inf, np.inf])),
    "chain": (mass_chain.problem, np.full(12, 1.2), np.full(12, np.inf)),
}


def rows() -> Iterator[list[object]]:
    for name, solver in (("pendulum", "condensed"), ("chain", "condensed"), ("pendulum", "stagewise")):
        problem, kick, fallen = PLANTS[name]
        run = soak(mpc.Controller(problem(), solver=solver), kick, fallen, STEPS)
        counts = [int(np.sum(run.statuses == qp.Status.RECOVERED)), int(np.sum(run.statuses > qp.Status.RECOVERED))]
        times = np.percentile(run.microseconds, [50, 99, 99.9, 99.99, 100]).tolist()
        yield [f"{name}, {solver}", *counts, run.falls, run.bad_inputs, run.growth, *times]
        if run.bad_inputs or run.growth > MOST_GROWTH:
            raise SystemExit(f"{name}: {run.bad_inputs} bad inputs, and memory grew by {run.growth} KiB")


def main() -> None:
    print_setting()
    counts = ["Recovered", "Failed", "Falls", "Bad inputs", "Growth (KiB)"]
    print_table(["Plant, solver", *counts, "Median (us)", "99%", "99.9%", "99.99%", "Worst"], rows(), "soak")


if __name__ == "__main__":
    main()
