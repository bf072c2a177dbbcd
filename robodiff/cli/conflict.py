"""Finds a few limits of an infeasible problem that cannot hold together, and checks that they cannot."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from robodiff import qp

# Each limit that is tried for removal costs a solve.
_SECONDS_TO_SHRINK = 20.0


class Limit(NamedTuple):
    kind: str  # "row" or "bound"
    name: str
    relation: str  # "<=", ">=" or "="
    value: float


class Conflict(NamedTuple):
    limits: list[Limit]
    minimal: bool  # whether the rest were solved without each one in turn


def crossed_limits(problem: qp.NamedProblem) -> Conflict | None:
    """The first row or variable whose lower limit is above its upper one. No certificate can show this."""
    lower, upper = _limits(problem)
    crossed = np.flatnonzero(lower > upper)
    if not crossed.size:
        return None
    return Conflict(_describe(problem, crossed[[0, 0]], np.array([-1, 1])), minimal=True)


def find(problem: qp.NamedProblem, solution: qp.Solution) -> Conflict | None:
    """A conflict, from a solution that is PRIMAL_INFEASIBLE; None if no set of limits proves infeasible alone."""
    lower, upper = _limits(problem)
    rows = np.concatenate([np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))])
    signs = np.where(np.arange(rows.size) < np.isfinite(upper).sum(), 1.0, -1.0)
    blocks = [sparse.csr_array(block) for block in (problem.A, problem.G) if block is not None]
    matrix = sparse.vstack([*blocks, sparse.eye_array(problem.q.size)], format="csr")[rows]

    # Every finite limit becomes a row of M x <= d, scaled so that the multipliers of different rows compare.
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1
    M = sparse.csr_array(sparse.diags_array(signs / sizes) @ matrix)
    d = signs * np.where(signs > 0, upper[rows], lower[rows]) / sizes
    multipliers = np.concatenate([solution.y, solution.z, solution.z_box])[rows] * signs * sizes

    for chosen in _candidates(M, d, multipliers):
        if _feasibility(M[chosen], d[chosen]) == qp.Status.PRIMAL_INFEASIBLE:
            needed, minimal = _shrink(M[chosen], d[chosen])
            return Conflict(_describe(problem, rows[chosen[needed]], signs[chosen[needed]]), minimal)
    return None


def _candidates(M: sparse.csr_array, d: np.ndarray, multipliers: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of limits that are likely to conflict, the small ones first."""
    for certificate in (_sparse_certificate(M, d), multipliers):
        size = 0
        for threshold in (1e-4, 1e-7, 1e-10, 0.0):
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
    solution = qp.solve(qp.Problem(sparse.csc_array((count, count)), costs, A, np.append(np.zeros(n), -1), lb=0.0))
    is_usable = qp.Status(solution.status) in (qp.Status.SOLVED, qp.Status.MAX_ITER)
    return np.asarray(solution.x) if is_usable else np.zeros(count)


def _shrink(M: sparse.csr_array, d: np.ndarray) -> tuple[np.ndarray, bool]:
    """Drops each limit without which the rest still conflict. Returns which stay, and whether all are known needed."""
    needed, minimal = np.ones(d.size, bool), True
    deadline = time.monotonic() + _SECONDS_TO_SHRINK
    for index in range(d.size):
        if time.monotonic() > deadline:
            return needed, False
        needed[index] = False
        status = _feasibility(M, np.where(needed, d, np.inf))
        needed[index] = status != qp.Status.PRIMAL_INFEASIBLE
        minimal &= status in (qp.Status.SOLVED, qp.Status.PRIMAL_INFEASIBLE)
    return needed, minimal


def _feasibility(M: sparse.csr_array, d: np.ndarray) -> qp.Status:
    used = np.union1d(M.indices, [0])  # a problem needs a variable, even if all its rows are empty
    problem = qp.Problem(sparse.csc_array((used.size, used.size)), np.zeros(used.size), G=M[:, used], h=d)
    status = qp.Status(qp.solve(problem).status)
    return qp.Status(qp.solve(problem, qp.Proximal()).status) if status == qp.Status.MAX_ITER else status


def _limits(problem: qp.NamedProblem) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of the rows of A, of G and of the variables. `read` gives both sides of each."""
    pairs = (problem.b, problem.b), (problem.h_lower, problem.h), (problem.lb, problem.ub)
    lower, upper = np.concatenate([np.array(pair) for pair in pairs if pair[0] is not None], axis=1)
    return lower, upper


def _describe(problem: qp.NamedProblem, rows: np.ndarray, signs: np.ndarray) -> list[Limit]:
    lower, upper = _limits(problem)
    names = problem.row_names + problem.variable_names
    limits = []
    for row, sign in sorted(zip(rows.tolist(), signs.tolist(), strict=True)):
        relation = "=" if lower[row] == upper[row] else "<=" if sign > 0 else ">="
        kind = "row" if row < len(problem.row_names) else "bound"
        limits.append(Limit(kind, names[row], relation, float(upper[row] if sign > 0 else lower[row])))
    return list(dict.fromkeys(limits))
