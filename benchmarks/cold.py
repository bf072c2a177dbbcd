"""One cold solve of robot problems, set-up included. Run `python -m benchmarks.cold` with ROBODIFF_DATA set.

Each solver is handed the problem in the layout that it likes best, and gives back a function of no arguments that
solves it, and one that reads x, y, z and z_box from the result.
"""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import daqp
import elastiqp
import numpy as np
import piqp
from scipy import sparse

from benchmarks import datasets
from benchmarks.accuracy import residuals
from benchmarks.batch_solvers import PENALTY, TOL
from benchmarks.comparison import compare, measure, print_comparisons
from benchmarks.maros_meszaros import piqp_point, piqp_solver
from benchmarks.tables import print_setting
from robodiff import qp

Prepared = tuple[Callable[[], Any], Callable[[Any], tuple[Any, ...]]]


def with_robodiff(problem: qp.Problem, method: Any = None, is_sparse: bool = False) -> Prepared:
    if is_sparse:
        Q, A, G = _matrices(problem, sparse.csc_array)
        problem = qp.Problem(Q, problem.q, A, problem.b, G, problem.h, lb=problem.lb, ub=problem.ub)
    return lambda: qp.Workspace(problem, method, TOL).solve(), lambda found: (found.x, found.y, found.z, found.z_box)


def with_daqp(problem: qp.Problem) -> Prepared:
    A, b = (problem.G[:0], problem.h[:0]) if problem.A is None else (problem.A, problem.b)
    lb, ub = (b[:0], b[:0]) if problem.lb is None else (problem.lb, problem.ub)
    lower, upper = np.r_[lb, b, np.full_like(problem.h, -np.inf)], np.r_[ub, b, problem.h]
    sense = np.repeat([0, 5, 0], [len(lb), len(b), len(problem.h)]).astype(np.intc)
    arguments = problem.Q, problem.q, np.vstack([A, problem.G]), upper.clip(max=1e30), lower.clip(min=-1e30), sense

    def read(found: Any) -> tuple[Any, ...]:
        z_box, y, z = np.split(found[3]["lam"], [len(lb), len(lb) + len(b)])
        return found[0], y, z, z_box

    return functools.partial(daqp.solve, *arguments, primal_tol=TOL), read


def with_piqp(problem: qp.Problem, is_sparse: bool) -> Prepared:
    Q, A, G = _matrices(problem, sparse.csc_matrix if is_sparse else np.asfortranarray)

    def run() -> Any:
        solver = piqp_solver(piqp.SparseSolver if is_sparse else piqp.DenseSolver, TOL)
        solver.setup(Q, problem.q, A, problem.b, G, None, problem.h, problem.lb, problem.ub)
        solver.solve()
        return solver

    return run, piqp_point


def with_elastiqp(problem: qp.Problem, ruiz: bool) -> Prepared:
    """For problems with inequalities alone."""
    Q, _, G = _matrices(problem, np.asfortranarray)
    run = functools.partial(elastiqp.solve, Q, problem.q, G, problem.h, PENALTY, eps_abs=TOL, ruiz=ruiz)
    return run, lambda found: (found.x, None, found.z)


def _matrices(problem: qp.Problem, convert: Callable[[np.ndarray], Any]) -> list[Any]:
    return [None if matrix is None else convert(matrix) for matrix in (problem.Q, problem.A, problem.G)]


def rows(family: str, problems: list[qp.Problem]) -> Iterator[list[object]]:
    ours = {"": with_robodiff, ", `InteriorPoint`": functools.partial(with_robodiff, method=qp.InteriorPoint())}
    theirs = {"DAQP": with_daqp}
    theirs |= {
        f"PIQP, {kind}": functools.partial(with_piqp, is_sparse=kind == "sparse") for kind in ("dense", "sparse")
    }
    if problems[0].A is None:
        theirs |= {"ElastiQP": functools.partial(with_elastiqp, ruiz=False)}
        theirs |= {"ElastiQP, scaled": functools.partial(with_elastiqp, ruiz=True)}
    else:  # the one large problem
        ours[", sparse"] = functools.partial(with_robodiff, is_sparse=True)
        ours[", sparse `InteriorPoint`"] = functools.partial(with_robodiff, method=qp.InteriorPoint(), is_sparse=True)
    prepared = {name: list(map(prepare, problems)) for name, prepare in (ours | theirs).items()}

    def solve_all(members: list[Prepared]) -> None:
        for run, _ in members:
            run()

    calls = {name: functools.partial(solve_all, members) for name, members in prepared.items()}
    results = []
    for result, members in zip(measure(calls, len(problems), rounds=3), prepared.values(), strict=True):
        errors = [
            residuals(problem, *read(run())).max() for problem, (run, read) in zip(problems, members, strict=True)
        ]
        share = np.mean(np.less_equal(errors, TOL))
        # These solves are too small to show in the resident memory.
        results.append(result._replace(check=f"{share:.1%}", is_accurate=share >= 0.5, peak_bytes=None))
    for own in results[: len(ours)]:
        shown = list(compare(family + own.solver, own, results[len(ours) :], "DAQP or PIQP"))
        yield from shown[-1:] if own.solver else shown


def main() -> None:
    ik, mpc = datasets.folder("ik_qp"), datasets.folder("mpc_qp")
    if ik is None or mpc is None:
        print("Skipped: set ROBODIFF_DATA to a folder that holds ik_qp and mpc_qp.")
        return
    print_setting("daqp", "piqp", "elastiqp")
    problems = itertools.chain(datasets.ik_problems(ik), datasets.mpc_problems(mpc))
    families = itertools.groupby(problems, lambda item: re.sub(r"/.*|\d+$", "", item[0]))
    print_comparisons((row for name, group in families for row in rows(name, [p for _, p in group])), "cold")


if __name__ == "__main__":
    main()
