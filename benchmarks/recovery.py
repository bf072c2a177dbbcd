"""What an infeasible control step costs beside a cold feasible one. Run `python -m benchmarks.recovery`."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.tables import print_setting, print_table
from robodiff import mpc, qp
from robodiff.robots import mass_chain, wheeled_pendulum


def timed(controller: mpc.Controller, x: np.ndarray) -> tuple[mpc.Step, float]:
    start = time.perf_counter()
    step = controller.step(x)
    return step, 1e6 * (time.perf_counter() - start)


def compare(name: str, problem: mpc.Problem, spread: np.ndarray) -> list[object]:
    """Kicks are Gaussian, so the feasible and the infeasible ones come from one distribution."""
    rng, controller = np.random.default_rng(0), mpc.Controller(problem)
    feasible, infeasible, following = [], [], []
    for x in spread * rng.normal(size=(300, len(spread))):
        controller.reset()
        step, microseconds = timed(controller, x)
        (feasible if step.status == qp.Status.SOLVED else infeasible).append(microseconds)
        if step.status == qp.Status.RECOVERED:
            step, microseconds = timed(controller, step.states[1])
            following += [microseconds] * (step.status == qp.Status.RECOVERED)
    cold, first, later = (float(np.median(times)) for times in (feasible, infeasible, following))
    tails = (float(np.percentile(times, 99)) for times in (feasible, infeasible, following))
    return [name, f"{len(infeasible) / 300:.0%}", cold, first, first / cold, later, later / cold, *tails]


def rows() -> Iterator[list[object]]:
    yield compare("pendulum", wheeled_pendulum.problem(), np.array([1, 0.12, 1, 1]))
    yield compare("chain", mass_chain.problem(), np.full(12, 1.6))


def main() -> None:
    print_setting()
    header = ["Plant", "Infeasible kicks", "Cold feasible (us)", "Cold infeasible", "Ratio", "Next infeasible", "Ratio"]
    print_table([*header, "99th: cold feasible", "99th: cold infeasible", "99th: next"], rows(), "recovery")


if __name__ == "__main__":
    main()
