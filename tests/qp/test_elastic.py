"""Elastic rows, against the same problem with explicit slacks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from benchmarks.random_problems import with_known_optimum
from robodiff import qp
from robodiff.qp import Status
from tests.qp.helpers import SOLVERS, assert_trees_close, central_difference, inner, padded, random_direction


@pytest.fixture(params=[s for s in SOLVERS if isinstance(s.method, qp.InteriorPoint | qp.Proximal)], ids=str)
def solver(request):
    return request.param


def conflicting(seed, **kind):
    """Two-sided, one-sided and equal limits, moved so that many rows must give way."""
    rng = np.random.default_rng(seed)
    problem, _ = with_known_optimum(rng, 10, 3, 16, **kind)
    move = 3 * rng.normal(size=16)
    return problem.replace(h=problem.h + move, h_lower=problem.h_lower + move), rng.uniform(0.2, 5, 26), rng


def by_block(penalty):
    return qp.Elastic({"G": penalty[:16], "bounds": penalty[16:]})


def with_slacks(problem, penalty):
    """Each finite limit of G and of the bounds gets a variable of its own."""
    rows = np.vstack([problem.G, np.eye(10)])
    rows, limits = np.vstack([rows, -rows]), np.r_[problem.h, problem.ub, -problem.h_lower, -problem.lb]
    finite = np.isfinite(limits)
    k = finite.sum()
    return qp.Problem(
        linalg.block_diag(problem.Q, np.zeros((k, k))),
        np.r_[problem.q, np.tile(penalty, 2)[finite]],
        np.hstack([problem.A, np.zeros((3, k))]),
        problem.b,
        np.hstack([rows[finite], -np.eye(k)]),
        limits[finite],
        lb=np.r_[np.full(10, -np.inf), np.zeros(k)],
    )


@pytest.mark.parametrize("kind", [{}, {"degenerate": True}, {"decades": 1}], ids=str)
def test_it_equals_the_problem_with_explicit_slacks(solver, kind):
    for seed in range(12):
        problem, penalty, _ = conflicting(seed, **kind)
        solution, expected = (
            solver(problem, recover=by_block(penalty)),
            qp.Workspace(with_slacks(problem, penalty)).solve(),
        )
        assert expected.status == Status.SOLVED
        assert solution.status == (Status.RECOVERED if expected.x[10:].max() > 1e-6 else Status.SOLVED)
        assert_allclose(solution.x, expected.x[:10], atol=1e-6)
        values = np.r_[problem.G @ solution.x, solution.x]
        beyond = values - np.clip(values, np.r_[problem.h_lower, problem.lb], np.r_[problem.h, problem.ub])
        assert_allclose(solution.shift, np.r_[0, 0, 0, beyond], atol=1e-6)
        assert (np.abs(np.r_[solution.z, solution.z_box]) <= penalty * (1 + 1e-12)).all()


@pytest.mark.parametrize("kind", [{}, {"rank": 0}], ids=str)
def test_a_large_penalty_leaves_a_feasible_problem_alone(solver, kind):
    for seed in range(10):
        problem, x = with_known_optimum(np.random.default_rng(seed), 10, 3, 16, **kind)
        solution = solver(problem, recover=qp.Elastic(1e6))
        assert solution.status == Status.SOLVED and not solution.shift.any()
        costs = [v @ problem.Q @ v / 2 + problem.q @ v for v in (solution.x, x)]
        assert costs[0] == pytest.approx(costs[1], abs=1e-7)


@pytest.mark.parametrize(
    ("problem", "status", "x"),
    [
        (qp.Problem([[1]], [-5], ub=1), Status.RECOVERED, [3]),
        (qp.Problem([[1]], [-2.5], lb=3, ub=1), Status.RECOVERED, [2.5]),
        (qp.Problem([[1]], [1], G=[0], h=-0.27), Status.RECOVERED, [-1]),
        (qp.Problem(np.eye(2), 0, A=[[1, 1], [1, 1]], b=[0, 1]), Status.PRIMAL_INFEASIBLE, None),
        (qp.Problem([[0]], [-3], ub=1), Status.DUAL_INFEASIBLE, None),
        (qp.Problem([[0]], [-1], ub=1), Status.SOLVED, [1]),
    ],
)
def test_closed_forms_at_a_penalty_of_two(solver, problem, status, x):
    solution = solver(problem, recover=qp.Elastic(2.0))
    assert solution.status == status
    if x:
        assert_allclose(solution.x, x, atol=1e-8)


def test_a_penalty_per_row_of_g_leaves_the_bounds_hard():
    solution = qp.solve(qp.Problem([[1]], [-9], G=[[1], [1]], h=[0, 1], ub=4), recover=qp.Elastic([1, 2]))
    assert_allclose(solution.shift, [4, 3, 0], atol=1e-9)


def test_a_hot_workspace_follows_rows_in_and_out_of_their_limits():
    problem, penalty, rng = conflicting(0)
    workspace = qp.Workspace(problem, recover=by_block(penalty))
    for _ in range(40):
        problem = problem.replace(q=problem.q + 2 * rng.normal(size=10))
        workspace.update(q=problem.q)
        assert_allclose(workspace.solve().x, qp.solve(problem, recover=by_block(penalty)).x, atol=1e-7)


def outputs(solution):
    return solution.x, solution.y, solution.z, solution.z_box, solution.shift


@functools.partial(jax.jit, static_argnums=0)
def both_modes(backend, data, direction, cotangent, kappa):
    _, forward = jax.linearize(
        lambda d: outputs(qp.solve(d[0], kappa=kappa, recover=by_block(d[1]), backend=backend)), data
    )
    return forward(direction), jax.linear_transpose(forward, data)(cotangent)[0]


@pytest.mark.parametrize("kappa", [0.0, 1e-4, 0.1])
def test_derivatives_match_central_differences(backend, kappa):
    def values(data):
        return outputs(qp.relax(data[0], qp.solve(data[0], recover=by_block(data[1])), kappa))

    for seed in range(6):
        problem, penalty, rng = conflicting(seed)
        data, direction = (problem, penalty), (random_direction(rng, problem), rng.normal(size=26))
        expected = central_difference(values, data, direction)
        cotangent = jax.tree.map(lambda array, rng=rng: rng.normal(size=array.shape), expected)
        forward, reverse = both_modes(backend, data, direction, cotangent, kappa)
        assert_trees_close(forward, expected, 1e-5)
        assert inner(reverse, direction) == pytest.approx(inner(cotangent, expected), rel=1e-5)


def test_the_central_path_is_that_of_the_explicit_slacks():
    problem, penalty, _ = conflicting(1)
    lifted = with_slacks(problem, penalty)
    relaxed = qp.relax(problem, qp.solve(problem, recover=by_block(penalty)), 0.05)
    assert relaxed.status == Status.RECOVERED
    assert_allclose(relaxed.x, qp.relax(lifted, qp.solve(lifted), 0.05).x[:10], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [0.0, 0.1])
def test_second_order(kappa):
    problem, penalty, rng = conflicting(2)
    data, direction = (problem, penalty), (random_direction(rng, problem), rng.normal(size=26))

    def loss(data):
        solution = qp.relax(data[0], qp.solve(data[0], recover=by_block(data[1]), backend="native"), kappa, "native")
        return jnp.sum(solution.x**3) + jnp.sum(solution.z**2) + jnp.sum(solution.shift**2)

    gradient = jax.jit(lambda d: jax.jvp(jax.grad(loss), (d,), (direction,)))
    assert_trees_close(gradient(data)[1], central_difference(lambda d: gradient(d)[0], data, direction), 1e-5)


@pytest.mark.parametrize("kappa", [0.0, 0.1])
def test_an_invalid_problem_has_zero_derivatives(kappa):
    problem = padded(qp.Problem([[1]], [1], G=[np.nan], h=0))
    data, cotangent = (problem, np.ones(26)), tuple(np.ones(size) for size in (10, 3, 16, 10, 29))
    derivatives = both_modes("native", data, jax.tree.map(np.ones_like, data), cotangent, kappa)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(derivatives))


def test_mistakes_are_named():
    problem = qp.Problem([[1]], [1], G=[[1], [2]], h=0)
    with pytest.raises(ValueError, match="must be positive"):
        qp.solve(problem, recover=qp.Elastic(-1.0))
    with pytest.raises(ValueError, match=r"penalty must be a scalar or have shape \(2,\)"):
        qp.solve(problem, recover=qp.Elastic([1, 2, 3]))
    with pytest.raises(ValueError, match=r"qp\.ADMM does not take qp\.Elastic"):
        qp.solve(problem, qp.ADMM(), recover=qp.Elastic(1.0))
