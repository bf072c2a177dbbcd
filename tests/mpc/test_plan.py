import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from robodiff import mpc, qp
from robodiff.qp import Status
from robodiff.robots import wheeled_pendulum
from tests.mpc.reference import random_arguments

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
CART = mpc.Problem(A, B, np.eye(2), 0.1, 5, u_min=-1, u_max=1, x_max=[0.5, np.inf])
FULL = random_arguments(np.random.default_rng(3), horizon=5, varying=True, delay=1)
NX, NU = FULL["B"].shape[-2:]
STATES = np.random.default_rng(0).normal(size=(24, NX)) * np.linspace(0.1, 1.5, 24)[:, None]
LIMITS = len(mpc.Problem(**FULL).limit_names)


def assert_same(plan, steps):
    assert_array_equal(plan.status, [step.status for step in steps])
    for name in ("u", "inputs", "states", "shift"):
        assert_allclose(getattr(plan, name), [getattr(step, name) for step in steps], atol=1e-6)


@pytest.mark.parametrize("recover", [qp.ClosestFeasible({"x[1]": 5}), qp.Elastic(20.0)], ids=["closest", "elastic"])
def test_it_is_the_controller_over_a_batch(recover):
    problem, rng = mpc.Problem(**FULL), np.random.default_rng(1)
    arguments = {"x_ref": rng.normal(size=(5, NX)), "u_ref": rng.normal(size=NU), "u_past": 0.2 * np.ones(NU)}
    plan = mpc.plan(problem, STATES, recover=recover, **arguments)
    assert_same(plan, [mpc.Controller(problem, recover=recover).step(x, **arguments) for x in STATES])
    assert set(plan.status.tolist()) == {Status.SOLVED, Status.RECOVERED}


@pytest.mark.parametrize("make_recovery", [qp.ClosestFeasible, qp.Elastic])
def test_derivatives_match_finite_differences_of_the_controller(make_recovery):
    """A random direction moves every array at once: weights, dynamics, limits, references and recovery's numbers."""
    arrays = {name: value for name, value in FULL.items() if name not in ("horizon", "delay")}
    extras = {"x_ref": np.ones(NX), "u_ref": np.ones(NU), "u_past": 0.1 * np.ones(NU)}
    point, unravel = ravel_pytree((arrays, extras, np.linspace(5, 20, LIMITS), np.zeros(NX)))
    direction = np.random.default_rng(2).normal(size=point.shape)

    def outputs(point, run):
        arrays, extras, numbers, nudge = unravel(point)
        result = run(mpc.Problem(**arrays, horizon=5, delay=1), nudge, make_recovery(numbers), extras)
        return jnp.concatenate([array.reshape(len(STATES), -1) for array in result], axis=1)

    def by_plan(problem, nudge, recover, extras):
        plan = mpc.plan(problem, STATES + nudge, recover=recover, **extras)
        return plan.inputs, plan.states, plan.shift

    def by_controller(problem, nudge, recover, extras):
        steps = [mpc.Controller(problem, recover=recover).step(x + nudge, **extras) for x in STATES]
        return [np.array([getattr(step, name) for step in steps]) for name in ("inputs", "states", "shift")]

    ahead, behind = (outputs(point + h * direction, by_controller) for h in (1e-6, -1e-6))
    expected = (ahead - behind) / 2e-6
    probe = np.random.default_rng(3).normal(size=expected.shape)

    @jax.jit
    def both_modes(point):
        _, forward = jax.linearize(lambda point: outputs(point, by_plan), point)
        return forward(direction), jax.linear_transpose(forward, point)(probe)[0]

    forward, reverse = both_modes(point)
    assert np.abs(expected[:, -5 * LIMITS :]).max(axis=1).astype(bool).sum() > 5
    assert_allclose(forward, expected, atol=1e-4, rtol=1e-4)
    assert_allclose(reverse @ direction, np.sum(probe * expected), rtol=1e-4)


def test_the_gradient_of_a_problem_is_a_problem_even_with_infinite_limits():
    gradient = jax.jit(jax.grad(lambda problem: mpc.plan(problem, [2.0, 0.0]).shift[-1, 0]))(CART)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    # The last shift is 2 + u_min (0.5 s)^2 / 2 - x_max.
    assert_allclose([*gradient.x_max, *gradient.u_min, *gradient.u_max], [-1, 0, 0.125, 0], atol=1e-8)


def test_smoothing_gives_a_saturated_input_a_derivative():
    slope = jax.jit(jax.value_and_grad(lambda x, kappa: mpc.plan(CART, jnp.array([x, 0.0]), kappa=kappa).u[0]))
    (exact_u, exact), (smoothed_u, smoothed) = slope(-1.6, 0.0), slope(-1.6, 0.01)
    assert exact_u == smoothed_u == 1 and abs(exact) < 1e-9 and smoothed < -1e-2


def test_the_lqr_terminal_cost_can_be_traced():
    def expected(q):
        return mpc.Problem(A, B, [q, 1], 0.1, 3, "lqr", R_rate=0.5).Q_terminal

    value, slope = jax.jit(lambda q: jax.jvp(expected, (q,), (1.0,)))(2.0)
    assert_allclose(value, expected(2.0), rtol=1e-10)
    assert_allclose(slope, (expected(2.0001) - expected(1.9999)) / 2e-4, rtol=1e-6)


def test_without_limits_its_jacobian_is_the_lqr_gain():
    P = linalg.solve_discrete_are(A, B, np.eye(2), [[0.1]])
    gain = jax.jacobian(lambda x: mpc.plan(mpc.Problem(A, B, 1, 0.1, 4, "lqr"), x).u)(jnp.zeros(2))
    assert_allclose(gain, -np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A), rtol=1e-9)


def test_a_failed_member_has_a_safe_input_and_no_derivative_and_leaves_the_rest_alone():
    def total(x):
        plan = mpc.plan(CART, x, recover=None)
        return plan.states[:, 1:].sum(), plan

    gradient, plan = jax.jit(jax.grad(total, has_aux=True))(jnp.array([[0.1, 0], [np.nan, 0], [2, 0]]))
    assert plan.status.tolist() == [Status.SOLVED, Status.INVALID_DATA, Status.PRIMAL_INFEASIBLE]
    assert (abs(plan.inputs) <= 1).all() and gradient[0].all() and not gradient[1:].any()
    assert_allclose(plan.u[0], mpc.Controller(CART).step([0.1, 0]).u, atol=1e-9)


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_an_unstable_plant_in_single_precision(backend):
    problem = wheeled_pendulum.problem()
    states = np.array([[0, 0.05, 0, 0], [0.5, -0.1, 1, 0], [0, 0.2, 0, 0]], np.float32)
    plan = mpc.plan(problem, states, backend=backend)
    steps = [mpc.Controller(problem).step(x) for x in states]
    assert plan.u.dtype == np.float32 and plan.status.tolist() == [step.status for step in steps] == [0, 0, 1]
    assert_allclose(plan.u, [step.u for step in steps], atol=1e-3)


def test_a_controller_takes_a_problem_that_came_out_of_jax_and_checks_it():
    problem = jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), CART)
    assert_allclose(mpc.Controller(problem).step([0.1, 0]).u, mpc.Controller(CART).step([0.1, 0]).u, rtol=1e-5)
    with pytest.raises(ValueError, match="must be positive semidefinite"):
        mpc.Controller(jax.tree.map(jnp.negative, mpc.Problem(A, B, 1, 1, 3)))
    with pytest.raises(TypeError, match=r"use mpc\.plan"):
        jax.jit(mpc.Controller)(CART)
