"""Derivatives of the closest feasible solution. The numbered examples are those of Bambade's thesis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import qp
from tests.qp.helpers import assert_trees_close, central_difference, inner, random_direction
from tests.qp.test_closest_feasible import infeasible_problem

RECOVER = qp.ClosestFeasible()


def both_derivatives(function, theta):
    forward, reverse = jax.jacfwd(function)(theta), jax.jacrev(function)(theta)
    assert_allclose(forward, reverse, atol=1e-9)
    return forward


@pytest.mark.parametrize(("theta", "expected"), [(1.54, [-1, 2]), (1.56, [-1 / 2, 1])])
def test_example_6_11_whose_limits_cross(theta, expected):
    @jax.jit
    def x(theta):
        problem = qp.Problem(np.eye(2), 0, G=[[1, 1], [2, 1]], h=1.55, h_lower=[theta, 1.5])
        return qp.solve(problem, recover=RECOVER, backend="native").x

    assert_allclose(both_derivatives(x, theta), expected, atol=1e-8)
    assert_allclose(central_difference(x, theta, 1.0), expected, atol=1e-5)


def test_example_6_12_with_a_moving_cost():
    def x(theta):
        problem = qp.Problem(np.eye(2), [theta, -2], G=[[1, 1], [2, 1]], h=[400, 500], h_lower=[-300, -200])
        return qp.solve(problem, recover=RECOVER, backend="native").x

    assert_allclose(both_derivatives(x, 1.54), [-1, 0], atol=1e-9)


def test_example_6_13_a_linear_program(backend):
    def x(theta):
        problem = qp.Problem(None, [1, 1], G=[1, 1], h_lower=theta, lb=0, ub=1)
        return qp.solve(problem, recover=RECOVER, backend=backend).x

    # The feasible one has a segment of solutions, so only the least-squares rule gives it a derivative.
    derivative = jax.jit(jax.jacrev(x))
    assert_allclose(derivative(1.5), [1 / 2, 1 / 2], atol=1e-7)
    assert_allclose(derivative(2.2), [1 / 3, 1 / 3], atol=1e-7)


def recovered(backend, kappa, data):
    """What is unique: x, the shift, and the force of all the multipliers together."""
    problem, weights = data
    solution = qp.solve(problem, recover=qp.ClosestFeasible({"G": weights}, hard=["A", "bounds"]), backend=backend)
    solution = qp.relax(problem, solution, kappa, backend)
    return solution.x, solution.shift, problem.A.T @ solution.y + problem.G.T @ solution.z + solution.z_box


@functools.partial(jax.jit, static_argnums=(0, 1))
def both_modes(backend, kappa, data, direction, cotangent):
    _, forward = jax.linearize(functools.partial(recovered, backend, kappa), data)
    return forward(direction), jax.linear_transpose(forward, data)(cotangent)[0]


def few_rows_in_conflict(rng):
    """Three rows conflict, which leaves most of x to the cost and the other rows."""
    problem = infeasible_problem(rng)
    G, h = problem.G.copy(), np.abs(problem.h) + 0.5
    G[2], h[2] = -G[0] - G[1], -h[0] - h[1] - 0.3
    return problem.replace(G=G, h=h, h_lower=h - 12, lb=-3, ub=3)


@pytest.mark.parametrize(
    ("backend", "kappa"), [("native", 0.0), ("native", 0.01), pytest.param("jax", 0.0, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("family", [infeasible_problem, few_rows_in_conflict])
def test_random_infeasible_problems_match_central_differences(backend, kappa, family):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        problem = family(rng)
        problem = problem.replace(b=0.1 * problem.b)
        direction = random_direction(rng, problem)
        if family is few_rows_in_conflict:
            # A change that ended the rows' dependence would end the conflict, and the solution would jump.
            direction.G[2] = -direction.G[0] - direction.G[1]
        data, direction = (problem, rng.uniform(0.5, 2, 16)), (direction, rng.normal(size=16))
        expected = central_difference(functools.partial(recovered, "native", kappa), data, direction, step=1e-5)
        assert np.abs(expected[1]).max() > 1e-3
        cotangent = jax.tree.map(lambda array, rng=rng: rng.normal(size=array.shape), expected)
        forward, reverse = both_modes(backend, kappa, data, direction, cotangent)
        assert_trees_close(forward, expected, 1e-5)
        assert inner(reverse, direction) == pytest.approx(inner(cotangent, expected), rel=1e-5, abs=1e-5)


def test_the_multipliers_of_rows_outside_the_conflict():
    def outputs(h):
        problem = qp.Problem(np.diag([1, 2]), [0, -8], G=[[1, 0], [-1, 0], [1, 1]], h=h)
        return qp.solve(problem, recover=RECOVER, backend="native").z[2]

    # x = ((h0 - h1) / 2, h2 - x0), and z2 = 8 - 2 x1.
    assert_allclose(both_derivatives(outputs, jnp.array([0.0, -3, 2])), [1, -1, -2], atol=1e-8)


def test_a_batch_of_feasible_and_infeasible_problems():
    def shift(theta):
        problem = qp.Problem([[1]], [0], G=[[1], [-1]], h=[0, -theta])
        return qp.solve(problem, recover=qp.ClosestFeasible(weights=[1, 3]), backend="native").shift

    gradients = jax.jit(jax.vmap(jax.jacrev(shift)))(jnp.array([-1.0, 2.0, -3.0, 0.5]))
    assert_allclose(gradients, np.outer([0, 1, 0, 1], [3 / 4, 1 / 4]), atol=1e-9)
