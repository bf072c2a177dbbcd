"""Finds a few limits of an infeasible problem that cannot hold together, and checks that they cannot."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from robodiff._common.settings import check_time_limit
from robodiff.qp.files import NamedProblem
from robodiff.qp.methods.choice import check_problem, check_start
from robodiff.qp.methods.proximal import Proximal
from robodiff.qp.problem import RANKS, Problem, batch_shape
from robodiff.qp.solution import Solution
from robodiff.qp.solving import solve
from robodiff.qp.standard_form import HUGE_LIMIT, stack_limits, stack_multipliers
from robodiff.qp.status import Status

# Of a certificate's largest entry. Where its noise ends is not known, so the entries above each of these are tried.
_SUPPORT_SHARES = 1e-4, 1e-7, 1e-10, 0.0


class Limit(NamedTuple):
    """One side of a row or of a variable's bounds, or an equality."""

    kind: str  # "row" or "bound"
    name: str
    relation: str  # "<=", ">=" or "="
    value: float


class Conflict(NamedTuple):
    """Limits that cannot hold together."""

    limits: list[Limit]
    minimal: bool  # whether the rest were solved without each one in turn


def find_conflict(problem: Problem, solution: Solution, time_limit: float | None = 20.0) -> Conflict | None:
    """A few limits of an infeasible problem that cannot hold together. It does not work under jit.

    Args:
        problem: one problem, dense or sparse. Rows and variables are named as in a `NamedProblem`.
        solution: its solution.
        time_limit: seconds for showing that each limit is needed, which costs a solve per limit.

    Returns:
        The conflict, which has a `kind`, a `name`, a `relation` and a `value` for each of its `limits`, and is
        `minimal` if each was shown to be needed. None if no limits cross and the solution is not PRIMAL_INFEASIBLE,
        or if no set of limits proves infeasible by itself.
    """
    check_problem(problem)
    if batch_shape(problem):
        raise ValueError(f"find_conflict takes one problem, not a batch of {batch_shape(problem)}")
    check_start("solution", solution, problem)
    seconds = check_time_limit(time_limit)
    if not isinstance(problem, NamedProblem):
        problem = NamedProblem(**{name: getattr(problem, name) for name in RANKS})

    lower, upper = _limits(problem)
    # No certificate can show a lower limit that is above its upper one.
    if (crossed := np.flatnonzero(lower > upper)).size:
        return Conflict(_describe(problem, crossed[[0, 0]], np.array([-1, 1])), minimal=True)
    if solution.status != Status.PRIMAL_INFEASIBLE:
        return None
    rows = np.concatenate([np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))])
    signs = np.where(np.arange(rows.size) < np.isfinite(upper).sum(), 1.0, -1.0)
    blocks = [sparse.csr_array(block) for block in (problem.A, problem.G) if block is not None]
    matrix = sparse.vstack([*blocks, sparse.eye_array(problem.q.size)], format="csr")[rows]

    # Every finite limit becomes a row of M x <= d, scaled so that the multipliers of different rows compare.
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1
    M = sparse.csr_array(sparse.diags_array(signs / sizes) @ matrix)
    d = signs * np.where(signs > 0, upper[rows], lower[rows]) / sizes
    multipliers = stack_multipliers(problem, solution, np)[rows] * signs * sizes

    for chosen in _candidates(M, d, multipliers):
        if _feasibility(M[chosen], d[chosen]) == Status.PRIMAL_INFEASIBLE:
            needed, minimal = _shrink(M[chosen], d[chosen], seconds)
            return Conflict(_describe(problem, rows[chosen[needed]], signs[chosen[needed]]), minimal)
    return None


def _candidates(M: sparse.csr_array, d: np.ndarray, multipliers: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of limits that are likely to conflict, the small ones first."""
    for certificate in (_sparse_certificate(M, d), multipliers):
        size = 0
        for threshold in _SUPPORT_SHARES:
            chosen = np.flatnonzero(certificate > threshold * max(certificate.max(), 0))
            if chosen.size > size:
                size = chosen.size
                yield chosen


def _sparse_certificate(M: sparse.csr_array, d: np.ndarray) -> np.ndarray:
    """A vertex of the certificates {w >= 0: M'w = 0, d'w = -1}. The limits that a vertex uses are a minimal conflict.

    Uneven costs make the optimum unique, for an interior-point method would end between equally good vertices.
    """
    count, n = M.shape
    costs = np.random.default_rng(0).uniform(1, 2, count)
    A = sparse.vstack([M.T, sparse.csr_array(d[None])], format="csc")
    solution = solve(Problem(sparse.csc_array((count, count)), costs, A, np.append(np.zeros(n), -1), lb=0.0))
    is_usable = Status(solution.status) in (Status.SOLVED, Status.MAX_ITER)
    return np.asarray(solution.x) if is_usable else np.zeros(count)


def _shrink(M: sparse.csr_array, d: np.ndarray, seconds: float) -> tuple[np.ndarray, bool]:
    """Drops each limit without which the rest still conflict. Returns which stay, and whether all are known needed."""
    needed, minimal = np.ones(d.size, bool), True
    deadline = time.monotonic() + seconds
    for index in range(d.size):
        if time.monotonic() > deadline:
            return needed, False
        needed[index] = False
        status = _feasibility(M, np.where(needed, d, np.inf))
        needed[index] = status != Status.PRIMAL_INFEASIBLE
        minimal &= status in (Status.SOLVED, Status.PRIMAL_INFEASIBLE)
    return needed, minimal


def _feasibility(M: sparse.csr_array, d: np.ndarray) -> Status:
    used = np.union1d(M.indices, [0])  # a problem needs a variable, even if all its rows are empty
    problem = Problem(sparse.csc_array((used.size, used.size)), np.zeros(used.size), G=M[:, used], h=d)
    status = Status(solve(problem).status)
    return Status(solve(problem, Proximal()).status) if status == Status.MAX_ITER else status


def _limits(problem: NamedProblem) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of the rows of A, of G and of the variables, if those have any."""
    limits = np.array(stack_limits(problem, np), np.float64)
    lower, upper = np.where(abs(limits) >= HUGE_LIMIT, np.copysign(np.inf, limits), limits)
    return lower, upper


def _describe(problem: NamedProblem, rows: np.ndarray, signs: np.ndarray) -> list[Limit]:
    lower, upper = _limits(problem)
    names = problem.row_names + problem.variable_names
    limits = []
    for row, sign in sorted(zip(rows.tolist(), signs.tolist(), strict=True)):
        relation = "=" if lower[row] == upper[row] else "<=" if sign > 0 else ">="
        kind = "row" if row < len(problem.row_names) else "bound"
        limits.append(Limit(kind, names[row], relation, float(upper[row] if sign > 0 else lower[row])))
    return list(dict.fromkeys(limits))
