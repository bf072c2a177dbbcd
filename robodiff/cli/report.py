"""Solves the problem of a file, and gathers what `robodiff solve` prints as plain data."""

import math
import time
from typing import Any

import jax
import numpy as np

from robodiff import qp

# The library's messages for these speak of its arguments and arrays, which the author of a file has never seen.
_MESSAGES = {
    qp.Status.PRIMAL_INFEASIBLE: "The constraints cannot all hold.",
    qp.Status.DUAL_INFEASIBLE: "The objective improves without end along the direction given. Bound those variables.",
    qp.Status.MAX_ITER: (
        "The iterations ended short of the tolerance; this is the best point found. Raise --max-iter or loosen --tol."
    ),
    qp.Status.NON_CONVEX: (
        "The quadratic term must be convex to minimise, or concave to maximise. Check its signs and OBJSENSE."
    ),
}


def solve(problem: qp.NamedProblem, tol: float | None, max_iter: int | None) -> dict[str, Any]:
    """The report that docs/files.md describes. What has no meaning under the status is None."""
    with jax.enable_x64(True):
        started = time.perf_counter()
        solution, iterations = _run(problem, tol, max_iter)
        seconds = time.perf_counter() - started
        conflict = qp.find_conflict(problem, solution)
    status = qp.Status(solution.status) if conflict is None else qp.Status.PRIMAL_INFEASIBLE

    x = np.asarray(solution.x)
    has_point = status in (qp.Status.SOLVED, qp.Status.MAX_ITER)
    values = dict(zip(problem.variable_names, map(_finite, x), strict=True))
    residuals = {name: _finite(value) for name, value in solution.residuals._asdict().items()}
    return {
        "name": problem.name,
        "variables": len(problem.variable_names),
        "rows": len(problem.row_names),
        "sense": "maximize" if problem.maximize else "minimize",
        "status": status.name,
        "message": _MESSAGES.get(status, status.message),
        "objective": _finite(problem.objective(x)) if has_point else None,
        "residuals": residuals if has_point else None,
        "iterations": iterations,
        "seconds": seconds,
        "x": values if has_point else None,
        "direction": values if status == qp.Status.DUAL_INFEASIBLE else None,
        "conflict": conflict and [limit._asdict() | {"value": _finite(limit.value)} for limit in conflict.limits],
        "conflict_is_minimal": conflict and conflict.minimal,
    }


def _run(problem: qp.Problem, tol: float | None, max_iter: int | None) -> tuple[qp.Solution, int]:
    """The solution, and the iterations of all the methods that were tried."""
    first = qp.solve(problem, tol=tol, max_iter=max_iter)
    spent = int(first.iterations)
    if qp.Status(first.status) != qp.Status.MAX_ITER or (max_iter is not None and spent >= max_iter):
        return first, spent
    # The proximal method finds certificates where the interior-point method stalls.
    second = qp.solve(problem, qp.Proximal(), tol, None if max_iter is None else max_iter - spent)
    return first if qp.Status(second.status) == qp.Status.MAX_ITER else second, spent + int(second.iterations)


def _finite(value: Any) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) + 0.0 if math.isfinite(value) else None
