"""Seeded problems with known answers, judged by independent residuals."""

import daqp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import datasets
from benchmarks.accuracy import residuals, worst_residual
from benchmarks.random_problems import strictly_convex, with_known_optimum
from robodiff import qp
from robodiff.qp import Status
from tests.qp.helpers import Solver

KINDS = {
    "definite": {},
    "singular": {"rank": 4},
    "linear": {"rank": 0},
    "degenerate": {"degenerate": True},
    "degenerate linear": {"degenerate": True, "rank": 0},
    "wide scales": {"decades": 3},
    "everything": {"decades": 2, "degenerate": True, "rank": 4},
}


def cost(problem, x):
    return x @ problem.Q @ x / 2 + problem.q @ x


def contradictory(rng):
    """The last row is minus a positive combination of the others, with too small a limit."""
    G, h, mix = rng.normal(size=(16, 10)), rng.uniform(0, 1, 16), rng.uniform(0, 1, 15)
    G[-1], h[-1] = -mix @ G[:-1], -mix @ h[:-1] - 0.1
    return qp.Problem(np.eye(10), rng.normal(size=10), G=G, h=h)


@pytest.mark.parametrize("kind", KINDS)
def test_finds_the_known_optimum(solver, kind):
    for seed in range(30):
        problem, x = with_known_optimum(np.random.default_rng(seed), 10, 3, 16, **KINDS[kind])
        solution = solver(problem)
        assert solution.status == Status.SOLVED, seed
        assert cost(problem, solution.x) == pytest.approx(cost(problem, x), rel=1e-7, abs=1e-9), seed
        if "rank" not in KINDS[kind]:
            assert_allclose(solution.x, x, rtol=1e-6)
        measured = residuals(problem, solution.x, solution.y, solution.z, solution.z_box)
        assert_allclose(solution.residuals, measured, atol=1e-12 * 100 ** KINDS[kind].get("decades", 0))
        assert measured.max() < 1e-8 * 10 ** KINDS[kind].get("decades", 0)


def test_polishing_does_not_spoil_a_degenerate_solution():
    for seed in range(1000):
        problem, _ = with_known_optimum(np.random.default_rng(seed), 10, 3, 16, **KINDS["everything"])
        rough, polished = (qp.Workspace(problem, qp.Proximal(polish=polish)).solve() for polish in (False, True))
        assert max(polished.residuals) <= 2 * max(rough.residuals), seed


@pytest.mark.parametrize("kind", ["definite", "singular", "wide scales"])
def test_float32_finds_it_too(solver, kind):
    for seed in range(20):
        problem, x = with_known_optimum(np.random.default_rng(seed), 10, 3, 16, **KINDS[kind])
        if solver.route in ("workspace", "sparse") and kind == "singular":
            # These routes are all float64, in which a singular Q rounded to float32 is slightly indefinite.
            problem = problem.replace(Q=problem.Q + 1e-5 * np.eye(10))
        solution = solver(jax.tree.map(np.float32, problem))
        assert solution.status == Status.SOLVED, seed
        assert cost(problem, solution.x) == pytest.approx(cost(problem, x), rel=1e-3), seed


def test_the_multipliers_of_an_infeasible_problem_prove_it(solver):
    for seed in range(20):
        problem = contradictory(np.random.default_rng(seed))
        solution = solver(problem)
        assert solution.status == Status.PRIMAL_INFEASIBLE
        assert solution.z.min() >= 0 and solution.z.max() == pytest.approx(1)
        assert np.abs(problem.G.T @ solution.z).max() < 1e-6 * -(problem.h @ solution.z)


def test_the_point_of_an_unbounded_problem_is_its_direction(solver):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        ray, G = rng.normal(size=10), rng.normal(size=(16, 10))
        G *= -np.sign(G @ ray)[:, None]
        problem = qp.Problem(np.eye(10) - np.outer(ray, ray) / (ray @ ray), -ray, G=G, h=1)
        solution = solver(problem)
        assert solution.status == Status.DUAL_INFEASIBLE
        assert_allclose(solution.x, ray / np.abs(ray).max(), atol=1e-6)


@pytest.mark.parametrize("route", ["native", "lanes"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 7), (5, 3), (7, 33), (31, 17), (101, 150)])
def test_kernels_agree_with_daqp_at_ragged_sizes(route, n, m):
    problem = jax.tree.map(lambda array: array[0], strictly_convex(np.random.default_rng(n), 1, n, m))
    expected, *_ = daqp.solve(problem.Q, problem.q, problem.G, problem.h, primal_tol=1e-11)
    for method in (qp.InteriorPoint(), qp.Proximal()):
        assert_allclose(Solver(method, route)(problem).x, expected, atol=1e-8)


@pytest.mark.parametrize("method", [qp.InteriorPoint(polish=False), qp.Proximal(polish=False)])
def test_an_explicit_tolerance_is_absolute(method):
    problem, _ = with_known_optimum(np.random.default_rng(0), 10, 3, 16)
    large = problem.replace(Q=1e6 * problem.Q, q=1e6 * problem.q)
    solution = qp.solve(large, method, tol=1e-5)
    assert solution.status == Status.SOLVED and worst_residual(large, solution) <= 1e-5
    assert qp.solve(large, method, tol=1e-20, max_iter=50).status == Status.MAX_ITER


def test_float32_results_are_judged_after_rounding():
    problem, _ = with_known_optimum(np.random.default_rng(0), 10, 3, 16)
    assert qp.solve(jax.tree.map(np.float32, problem), tol=1e-10).status == Status.MAX_ITER


@pytest.mark.parametrize("route", ["native", "workspace"])
@pytest.mark.parametrize("method", [None, qp.InteriorPoint(), qp.Proximal()], ids=str)
@pytest.mark.parametrize(
    ("name", "read", "count"), [("mpc_qp", datasets.mpc_problems, 31), ("ik_qp", datasets.ik_problems, 600)]
)
def test_public_robotics_problems(public_data, name, read, count, method, route):
    problems = dict(read(public_data(name)))
    assert len(problems) == count
    for label, problem in problems.items():
        solution = Solver(method, route)(problem, tol=1e-8)
        assert solution.status == Status.SOLVED and worst_residual(problem, solution) <= 1e-8, label


@pytest.mark.parametrize("method", [qp.InteriorPoint(), qp.Proximal()], ids=str)
def test_the_worst_conditioned_public_problems_in_jax(public_data, method):
    problems = [problem for label, problem in datasets.ik_problems(public_data("ik_qp")) if "stretch" in label]
    for problem in problems:
        solution = jax.device_get(qp.solve(problem, method, tol=1e-8, backend="jax"))
        assert solution.status == Status.SOLVED and worst_residual(problem, solution) <= 1e-8
    assert len(problems) == 150
