"""A success means that x is right, wherever the origin lies and whatever the units and prices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from robodiff import qp
from robodiff.qp import Problem, Status
from tests.aircraft import afti_with_slacks
from tests.qp.helpers import SOLVERS, Solver

# ADMM converges too slowly for these to be within its default of iterations.
NEWTON = pytest.mark.parametrize("solver", [s for s in SOLVERS if not isinstance(s.method, qp.ADMM)], ids=str)
RECOVERING = [s for s in SOLVERS if isinstance(s.method, qp.Proximal) or s.route in ("workspace", "sparse")]


def known_optimum(rng, n=6, m=8):
    """A problem built backwards from its answer. Three rows and one equality are active."""
    root, x, G, A = (rng.normal(size=shape) for shape in ((n + 2, n), n, (m, n), (1, n)))
    z, slack = np.where(np.arange(m) < 3, [[1], [0]], [[0], [1]]) * rng.uniform(0.1, 1, (2, m))
    Q = root.T @ root
    return Problem(Q, -Q @ x - G.T @ z - A[0], A, A @ x, G, G @ x + slack, lb=x - 2, ub=x + 2), x


def translated(p, origin):
    limits = {"b": p.b + p.A @ origin, "h": p.h + p.G @ origin, "lb": p.lb + origin, "ub": p.ub + origin}
    return p.replace(q=p.q - p.Q @ origin, **limits)


def single(problem):
    return jax.tree.map(lambda array: array.astype(np.float32), problem)


@NEWTON
def test_moving_the_origin_moves_the_answer_with_it(solver):
    rng = np.random.default_rng(0)
    for distance in np.repeat([1e3, 1e5, 1e7], 5):
        (problem, x), origin = known_optimum(rng), distance * rng.normal(size=6)
        solution = solver(translated(problem, origin))
        assert solution.status == Status.SOLVED
        assert_allclose(solution.x - origin, x, atol=1e-8 + 1e-12 * distance)
    assert solver(translated(problem, 1e7 * origin)).status == Status.MAX_ITER


@NEWTON
def test_a_far_answer_that_no_limit_gives_away(solver):
    """With all limits at zero, the answer is in proportion to q."""
    rng = np.random.default_rng(7)
    for distance in np.repeat([1e3, 1e5, 1e7], 5):
        p, _ = known_optimum(rng)
        x = linalg.null_space(np.vstack([p.A, p.G[:3]])) @ rng.normal(size=2)
        G = np.vstack([p.G[:3], -np.sign(p.G[3:] @ x)[:, None] * p.G[3:]])
        q = -p.Q @ x - p.G[:3].T @ rng.uniform(0.1, 1, 3) - p.A[0]
        solution = solver(Problem(p.Q, distance * q, p.A, 0, G, 0, lb=-np.inf, ub=np.inf))
        assert solution.status == Status.SOLVED and solution.iterations < 50
        assert_allclose(solution.x / distance, x, atol=1e-8)


@NEWTON
def test_units_change_nothing(solver):
    rng = np.random.default_rng(1)
    for _ in range(15):
        p, x = known_optimum(rng)
        unit, row, cost = 10 ** rng.uniform(-3, 3, 6), 10 ** rng.uniform(-3, 3, 8), 10 ** rng.uniform(-6, 6)
        rows = p.A * unit, p.b, row[:, None] * p.G * unit, row * p.h
        solution = solver(
            Problem(cost * p.Q * np.outer(unit, unit), cost * p.q * unit, *rows, lb=p.lb / unit, ub=p.ub / unit)
        )
        assert solution.status == Status.SOLVED
        assert_allclose(solution.x * unit, x, atol=1e-6)


@NEWTON
def test_the_price_of_a_slack_that_is_not_needed_changes_nothing(solver):
    rng = np.random.default_rng(2)
    for price in 10.0 ** np.arange(9):
        p, x = known_optimum(rng)
        rows = np.pad(p.A, ((0, 0), (0, 4))), p.b, np.hstack([p.G, -np.eye(8, 4)]), p.h
        bounds = {"lb": np.r_[p.lb, np.zeros(4)], "ub": np.r_[p.ub, np.full(4, np.inf)]}
        solution = solver(Problem(linalg.block_diag(p.Q, np.zeros((4, 4))), np.r_[p.q, [price] * 4], *rows, **bounds))
        assert solution.status == Status.SOLVED and solution.iterations < 100
        assert_allclose(solution.x[:6], x, atol=1e-6)


@NEWTON
@pytest.mark.parametrize("price", [1e4, 1e6, 1e8])
def test_a_huge_price_that_is_paid_leaves_the_other_inputs_right(solver, price):
    solution = solver(afti_with_slacks([0, 3, 0, 0], price))
    assert solution.status == Status.SOLVED and solution.iterations < 100
    assert_allclose(solution.x[:4], [25, 25, 4.8857, 25], atol=1e-4)


@pytest.mark.parametrize("method", [qp.InteriorPoint(), qp.Proximal()], ids=lambda method: type(method).__name__)
def test_float32_is_right_or_says_that_it_is_not(method, backend):
    solve = Solver(method, backend)
    for price in (1e4, 1e6, 1e8):
        solution = solve(single(afti_with_slacks([0, 3, 0, 0], price)))
        if backend == "native" or price < 1e8 or solution.status != Status.MAX_ITER:
            assert solution.status == Status.SOLVED
            assert_allclose(solution.x[:4], [25, 25, 4.8857, 25], atol=1e-3)
    rng = np.random.default_rng(3)
    for distance in np.repeat([1e2, 1e5, 1e7], 3):
        (problem, x), origin = known_optimum(rng), distance * rng.normal(size=6)
        solution = solve(single(translated(problem, origin)))
        assert solution.status == (Status.SOLVED if distance == 1e2 else Status.MAX_ITER)
        assert distance > 1e2 or abs(solution.x - origin - x).max() < 2e-3


@pytest.mark.parametrize("solver", RECOVERING, ids=str)
def test_a_slight_conflict_far_from_the_origin_gets_its_least_shift(solver):
    rng = np.random.default_rng(4)
    for gap in (1.0, 1e-2, 1e-4):
        p, origin = known_optimum(rng)[0], 1e7 * rng.normal(size=6)
        p = p.replace(G=np.vstack([p.G, -p.G[0]]), h=np.r_[p.h, -p.h[0] - gap])
        near, far = (solver(problem, recover=qp.ClosestFeasible()) for problem in (p, translated(p, origin)))
        assert near.status == far.status == Status.RECOVERED
        assert_allclose(far.shift, near.shift, atol=1e-6)
        assert_allclose(far.x - origin, near.x, atol=1e-5)


def test_a_workspace_stays_hot_far_from_the_origin():
    rng = np.random.default_rng(5)
    (problem, x), origin = known_optimum(rng), 1e7 * rng.normal(size=6)
    workspace = qp.Workspace(translated(problem, origin))
    first = workspace.solve()
    for count in range(6):
        origin = origin + rng.normal(size=6)
        moved = translated(problem, origin)
        workspace.update(
            q=moved.q, b=moved.b, h=moved.h, lb=moved.lb, ub=moved.ub, **{"G": moved.G} if count == 4 else {}
        )
        solution = workspace.solve(warm_start=first if count == 5 else None)
        assert solution.status == Status.SOLVED and (count > 3 or solution.iterations <= 3)
        assert_allclose(solution.x - origin, x, atol=1e-5)


def test_a_huge_price_hides_no_active_row_from_the_derivative():
    def answer(limit):
        return qp.solve(Problem(np.diag([1.0, 0]), [-1.01, 1e8], lb=[-5, 0], ub=jax.numpy.array([limit, np.inf]))).x[0]

    assert jax.grad(answer)(1.0) == pytest.approx(1)


@pytest.mark.parametrize("route", ["workspace", "sparse", "native"])
def test_a_relative_tolerance_follows_the_size_of_the_terms(route):
    p, x = known_optimum(np.random.default_rng(6))
    large = p.replace(**{name: 1e6 * getattr(p, name) for name in ("q", "b", "h", "lb", "ub")})
    solve = Solver(qp.InteriorPoint(polish=False), route)
    loose, tight = solve(large, rtol=1e-3), solve(large, rtol=1e-10)
    assert solve(large, tol=1e-9).status == Status.MAX_ITER and loose.status == tight.status == Status.SOLVED
    assert loose.iterations < tight.iterations and loose.residuals.primal <= 1e-3 * 10 * abs(loose.x).max()
    assert_allclose(tight.x / 1e6, x, atol=1e-7)
    with pytest.raises(ValueError, match="rtol must be"):
        solve(large, rtol=-1)
