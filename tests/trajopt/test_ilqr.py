"""On linear systems. All share their shapes and functions, so that they compile once."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from robodiff import mpc, trajopt

STEPS = 12
GUESS = np.zeros((2, STEPS, 2))
Q, R = np.diag([1.0, 2.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]])


def step(A, B, x, u, kappa):
    return A @ x + B @ u


def fails_beyond(edge, x):
    return x[0] > edge


def cost(wells, x, u, t):
    """With `wells`, the first input has minima near -1 and 1, and the lower is at -1."""
    return x @ Q @ x * (t > 0) + u @ R @ u + wells * ((u[0] ** 2 - 1) ** 2 + 0.2 * u[0])


def final_cost(x):
    return 5 * x @ Q @ x


def system(seed):
    rng = np.random.default_rng(seed)
    return np.eye(3) + 0.15 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), 3 * rng.normal(size=3)


def make(A, B, start, edge=np.inf, wells=0.0, **limits):
    dynamics = trajopt.Dynamics(Partial(step, A, B), failed=Partial(fails_beyond, edge))
    return trajopt.Problem(dynamics, start, Partial(cost, wells), final_cost, **limits)


@pytest.mark.parametrize("seed", range(3))
def test_one_iteration_gives_the_lqr_gains_and_cost(seed):
    A, B, start = system(seed)
    plan = trajopt.ilqr(make(A, B, start), GUESS)
    P = 5 * Q
    for t in reversed(range(STEPS)):
        gain = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q * (t > 0) + A.T @ P @ (A + B @ gain)
        np.testing.assert_allclose(plan.gains[t], gain, atol=1e-9)
        np.testing.assert_allclose(plan.control(t, np.ones(3)), gain @ np.ones(3), atol=1e-8)
    assert plan.status == trajopt.Status.SOLVED and len(plan.history.cost) == 3
    np.testing.assert_allclose([plan.cost, *plan.history.cost[1]], start @ P @ start, rtol=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_limits_give_the_controllers_plan_and_its_derivative(seed):
    A, B, start = system(seed)
    limits = {"u_min": [-0.4, -0.2], "u_max": [0.3, np.inf]}
    plan = trajopt.ilqr(make(A, B, start, **limits), GUESS, tol=1e-13)
    controller = mpc.Controller(mpc.Problem(A, B, Q, R, STEPS, 5 * Q, **limits))
    expected = controller.step(start)
    assert plan.status == trajopt.Status.SOLVED
    assert np.any(plan.inputs == limits["u_min"]) or np.any(plan.inputs == limits["u_max"])
    np.testing.assert_allclose(plan.inputs, expected.inputs, atol=1e-5)
    np.testing.assert_allclose(plan.states, expected.states, atol=1e-5)
    slopes = [(controller.step(start + h).u - controller.step(start - h).u) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(plan.gains[0], np.transpose(slopes), atol=1e-4)


def test_equal_limits_fix_an_input():
    plan = trajopt.ilqr(make(*system(0), u_min=[0.1, -np.inf], u_max=[0.1, np.inf]), GUESS)
    assert plan.status == trajopt.Status.SOLVED
    assert np.all(plan.inputs[:, 0] == 0.1) and not plan.gains[:, 0].any()


def test_the_best_restart_wins(capsys):
    problem = make(np.eye(3), np.zeros((3, 2)), np.zeros(3), wells=3.0)
    # Both guesses are where the cost curves down.
    plan = trajopt.ilqr(problem, GUESS + np.array([0.3, -0.3])[:, None, None], progress_bar=True)
    assert plan.restart == 1 and np.all(plan.inputs[:, 0] < -0.9)
    assert plan.cost == plan.history.cost[-1, 1] < plan.history.cost[-1, 0] < plan.history.cost[0, 0]
    assert "iLQR" in capsys.readouterr().err


def test_steps_that_fail_are_avoided():
    A, B, start = np.eye(3), np.ones((3, 2)), np.array([0.0, -3, -3])
    assert trajopt.ilqr(make(A, B, start), GUESS).states[:, 0].max() > 1
    plan = trajopt.ilqr(make(A, B, start, edge=1.0), GUESS)
    assert plan.states[:, 0].max() <= 1 and plan.cost < plan.history.cost[0, 0]
    assert plan.status == trajopt.Status.STALLED


@pytest.mark.parametrize(("A", "edge"), [(np.eye(3), -np.inf), (np.full((3, 3), np.nan), np.inf)])
def test_a_failed_rollout_is_no_success(A, edge):
    plan = trajopt.ilqr(make(A, np.ones((3, 2)), np.ones(3), edge=edge), GUESS)
    assert plan.status == trajopt.Status.FAILED_ROLLOUT and plan.cost == np.inf
    with pytest.raises(ValueError, match="FAILED_ROLLOUT"):
        plan.control(0, np.ones(3))


def test_derivatives_that_are_not_finite_are_reported():
    problem = dataclasses.replace(make(*system(0)), cost=lambda x, u, t: jnp.sqrt(u @ u))
    plan = trajopt.ilqr(problem, GUESS)
    assert plan.status == trajopt.Status.INVALID_DERIVATIVES and plan.cost == plan.history.cost[0, 0]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"u_min": 1, "u_max": 0}, {}, "no input lies between"),
        ({"u_max": [1, 2, 3]}, {}, r"u_max must be a scalar or have shape \(2,\)"),
        ({"start": [0, np.nan, 0]}, {}, "start must be finite"),
        ({"dynamics": step}, {}, "dynamics must be trajopt.Dynamics"),
        ({"dynamics": trajopt.Dynamics(lambda x, u, kappa: u)}, {}, "step must return a state like the start"),
        ({"cost": lambda x, u, t: u}, {}, "cost must return a scalar"),
        ({}, {"guess": np.zeros(STEPS)}, "guess must have shape"),
        ({}, {"anneal": 101}, "anneal must be"),
        ({}, {"max_iter": 1.5}, "max_iter must be"),
        ({}, {"method": "barrier"}, "method must be"),
    ],
)
def test_bad_input_is_named(changes, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trajopt.ilqr(dataclasses.replace(make(*system(0)), **changes), **{"guess": GUESS, **arguments})
