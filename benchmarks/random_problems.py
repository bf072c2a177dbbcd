"""Seeded random problems."""

import numpy as np

from robodiff import qp

# The batches that are timed: for each number of variables, the inequalities and the members.
BATCHES = {6: (12, 4096), 12: (32, 1024), 50: (100, 64)}


def strictly_convex(rng: np.random.Generator, batch: int, n: int, m: int, p: int = 0) -> qp.Problem:
    """A batch of feasible problems with m Gaussian inequalities and p equalities. About 2 n / 3 rows end up active."""
    root = rng.normal(size=(batch, n, n))
    G = rng.normal(size=(batch, m, n))
    inside = rng.normal(size=(batch, n, 1))
    Q = root @ root.mT / n + 0.1 * np.eye(n)
    q, h = rng.normal(size=(batch, n)), (G @ inside)[..., 0] + rng.uniform(0.1, 1, (batch, m))
    A = rng.normal(size=(batch, p, n)) if p else None
    return qp.Problem(Q, q, A, (A @ inside)[..., 0] if p else None, G, h)


def with_known_optimum(
    rng: np.random.Generator,
    n: int,
    p: int,
    m: int,
    rank: int | None = None,
    degenerate: bool = False,
    decades: float = 0.0,
) -> tuple[qp.Problem, np.ndarray]:
    """A problem with every kind of row, built backwards from an optimal x, which is returned too.

    Args:
        rng: the source of randomness.
        n: variables.
        p: equalities.
        m: general inequalities.
        rank: of Q; full by default.
        degenerate: add dependent, weakly active and surplus active rows.
        decades: how far, up or down, the units of each variable, each row and the cost may stray from one.
    """
    root = rng.normal(size=(n, n if rank is None else rank))
    Q = root @ root.T / n + (0.1 * np.eye(n) if rank is None else 0)
    A, G, x = rng.normal(size=(p, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    if degenerate:
        A[1:2], G[1:2], G[2:3] = 3 * A[:1][: p - 1], G[:1][: m - 1], -G[:1][: max(m - 2, 0)]
    rows = np.vstack([G, np.eye(n)])
    active = rng.permutation(m + n) < (rng.integers(m + n) if degenerate else rng.integers((n - p) // 2 + 1))
    side = active * rng.choice([-1, 1], m + n)
    w = side * rng.uniform(0.1, 2, m + n) * (rng.random(m + n) < (0.7 if degenerate else 1))
    slack = np.where(rng.random((2, m + n)) < 0.3, np.inf, rng.uniform(0.1, 2, (2, m + n)))
    slack[:, active & (rng.random(m + n) < 0.1)] = 0
    lower, upper = rows @ x - np.where(side < 0, 0, slack[0]), rows @ x + np.where(side > 0, 0, slack[1])
    q = -Q @ x - A.T @ rng.normal(size=p) - rows.T @ w

    unit, a, g, cost = (10 ** rng.uniform(-decades, decades, size) for size in (n, p, m, None))
    problem = qp.Problem(
        cost * unit[:, None] * Q * unit,
        cost * unit * q,
        A=a[:, None] * A * unit,
        b=a * (A @ x),
        G=g[:, None] * G * unit,
        h=g * upper[:m],
        h_lower=g * lower[:m],
        lb=lower[m:] / unit,
        ub=upper[m:] / unit,
    )
    return problem, x / unit
