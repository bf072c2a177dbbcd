"""The Maros-Meszaros set beside PIQP.

Run `python -m benchmarks.maros_meszaros [--tight] [NAME...]` with ROBODIFF_DATA set.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import sparse

from benchmarks import datasets
from benchmarks.accuracy import residuals
from benchmarks.comparison import Result, compare, print_comparisons
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import peak_bytes
from robodiff import qp

TIME_LIMITS = {1e-6: 10.0, 1e-9: 45.0}  # s per solve at each tolerance, for both solvers

Claim = tuple[bool, tuple[np.ndarray, ...]]


class Attempt(NamedTuple):
    claimed: bool
    solved: bool  # claimed, and confirmed by independent residuals
    seconds: float  # of set-up and solve
    peak_bytes: int | None = None


def with_robodiff(problem: qp.Problem, tol: float) -> Callable[[], Claim]:
    def run() -> Claim:
        solution = qp.solve(problem, tol=tol)
        return solution.status == qp.Status.SOLVED, (solution.x, solution.y, solution.z, solution.z_box)

    return run


def piqp_solver(kind: type, tol: float) -> Any:
    """With the absolute tolerances that the rule asks for."""
    solver = kind()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tol
    settings.eps_rel = settings.eps_duality_gap_rel = 0
    return solver


def piqp_point(solver: Any) -> tuple[np.ndarray, ...]:
    found = solver.result
    return found.x.copy(), found.y.copy(), found.z_u - found.z_l, found.z_bu - found.z_bl


def with_piqp(problem: qp.Problem, tol: float) -> Callable[[], Claim]:
    """Converting its input is left out of its time."""
    Q, A, G = (sparse.csc_matrix(matrix) for matrix in (problem.Q, problem.A, problem.G))

    def run() -> Claim:
        solver = piqp_solver(piqp.SparseSolver, tol)
        solver.setup(Q, problem.q, A, problem.b, G, problem.h_lower, problem.h, problem.lb, problem.ub)
        return solver.solve() == piqp.PIQP_SOLVED, piqp_point(solver)

    return run


def measure(run: Callable[[], Claim], problem: qp.Problem, tol: float) -> Attempt:
    """Quick solves are repeated, for the best of up to five times."""
    times: list[float] = []
    claims: list[Claim] = []

    def timed() -> None:
        start = time.perf_counter()
        claims.append(run())
        times.append(time.perf_counter() - start)

    memory = peak_bytes(timed)
    while len(times) < 5 and sum(times) < 0.2:
        timed()
    claimed, point = claims[-1]
    return Attempt(claimed, claimed and residuals(problem, *point).max() <= tol, min(times), memory)


def measure_within_limit(run: Callable[[], Claim], problem: qp.Problem, tol: float) -> Attempt:
    """PIQP has no time limit of its own, and takes ten minutes to give up on some problems."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(measure(run, problem, tol)))
    process.start()
    sender.close()  # so that a crash raises here, and does not pass for a slow solve
    result = receiver.recv() if receiver.poll(TIME_LIMITS[tol]) else Attempt(False, False, TIME_LIMITS[tol])
    process.kill()
    process.join()
    return result


def attempt_all(problems: dict[str, qp.Problem], tol: float) -> tuple[list[Attempt], list[Attempt]]:
    """PIQP's attempts and robodiff's. Each problem gets a line on standard error."""
    theirs, ours = [], []
    for name, problem in problems.items():
        ours.append(measure_within_limit(with_robodiff(problem, tol), problem, tol))
        theirs.append(measure_within_limit(with_piqp(problem, tol), problem, tol))
        sides = (("robodiff", ours[-1]), ("PIQP", theirs[-1]))
        print(f"{name:9}", *(f"{who} {a.seconds:9.4f} s {a.solved!s:5}" for who, a in sides), file=sys.stderr)
    return theirs, ours


def summary(solver: str, side: list[Attempt], other: list[Attempt]) -> tuple[Result, int, int]:
    """The result over the problems that both solve, the number solved, and the number of false successes."""
    shared = [own for own, theirs in zip(side, other, strict=True) if own.solved and theirs.solved]
    solved, false = sum(a.solved for a in side), sum(a.claimed and not a.solved for a in side)
    mean = float(np.exp(np.mean([np.log(a.seconds) for a in shared])))
    memory = max(a.peak_bytes or 0 for a in shared) or None
    return Result(solver, mean, f"{solved} solved, {false} false", peak_bytes=memory), solved, false


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, every problem")
    parser.add_argument("--tight", action="store_true", help="at 1e-9 in place of 1e-6")
    arguments, directory = parser.parse_args(), datasets.folder("maros_meszaros")
    if directory is None:
        print("Skipped: set ROBODIFF_DATA to a folder that holds maros_meszaros.")
        return
    print_setting("piqp")
    problems = dict(datasets.maros_meszaros_problems(directory))
    if unknown := set(arguments.names) - problems.keys():
        parser.error(f"no problem is named {', '.join(unknown)}; there are {', '.join(problems)}")
    problems = {name: problems[name] for name in arguments.names or problems}
    theirs, ours = attempt_all(problems, 1e-9 if arguments.tight else 1e-6)
    (peer, own), solved, false = zip(summary("PIQP", theirs, ours), summary("robodiff", ours, theirs), strict=True)
    if arguments.tight:
        header = ["Tolerance", "Problems", "PIQP solved", "robodiff", "PIQP false successes", "robodiff"]
        header += ["PIQP geometric mean (ms)", "robodiff", "Our time over PIQP's"]
        times = 1e3 * peer.seconds, 1e3 * own.seconds, own.seconds / peer.seconds
        print_table(header, [["1e-09", len(problems), *solved, *false, *times]], "maros_meszaros_tight")
    else:
        rows = compare(f"{len(problems)} problems, geometric mean", own, [peer], "PIQP")
        print_comparisons(rows, "maros_meszaros")


if __name__ == "__main__":
    main()
