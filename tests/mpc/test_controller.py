import numpy as np
import piqp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from robodiff import mpc
from robodiff.qp import Status
from robodiff.robots import mass_chain, wheeled_pendulum

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
CART = mpc.Problem(A, B, np.eye(2), 0.1, 5, u_min=-1, u_max=1, x_max=[0.5, np.inf])


def solve_uncondensed(problem, x, reference=0.0, shift=None):
    """PIQP on inputs and states, with the dynamics as equalities. Without a `shift`, it finds the least one."""
    (nx, nu), T = problem.B.shape, problem.horizon
    dynamics = np.hstack([np.kron(np.eye(T), problem.B), np.kron(np.eye(T, k=-1), problem.A) - np.eye(T * nx)])
    dynamics = np.hstack([dynamics, np.zeros((T * nx, T * nx))])
    weights = linalg.block_diag(*[problem.R] * T, *[problem.Q] * (T - 1), problem.Q_terminal)
    P = linalg.block_diag(weights * (shift is not None), np.eye(T * nx))
    q = -P @ np.r_[np.zeros(T * nu), np.broadcast_to(reference, (T, nx)).ravel(), np.zeros(T * nx)]
    rows = np.hstack([np.zeros((T * nx, T * nu)), np.eye(T * nx), -np.eye(T * nx)])
    room = np.full(T * nx, np.inf) if shift is None else np.abs(np.broadcast_to(shift, (T, nx))).ravel()
    lower = np.r_[np.tile(problem.u_min, T), np.full(T * nx, -np.inf), -room]
    upper = np.r_[np.tile(problem.u_max, T), np.full(T * nx, np.inf), room]
    limited = np.tile(np.isfinite(problem.x_min) | np.isfinite(problem.x_max), T)
    limits = np.tile(problem.x_min, T)[limited], np.tile(problem.x_max, T)[limited]
    peer = piqp.DenseSolver()
    peer.settings.eps_abs = peer.settings.eps_duality_gap_abs = 1e-10
    peer.settings.eps_rel = peer.settings.eps_duality_gap_rel = 1e-11
    start = np.r_[-problem.A @ x, np.zeros((T - 1) * nx)]
    peer.setup(*map(np.asfortranarray, (P, q, dynamics, start, rows[limited], *limits, lower, upper)))
    assert peer.solve() == piqp.PIQP_SOLVED
    inputs, states, shifts = np.split(peer.result.x, [T * nu, T * (nu + nx)])
    return inputs.reshape(T, nu), states.reshape(T, nx), shifts.reshape(T, nx)


def random_problem(rng):
    nx, nu = rng.integers(2, 6), rng.integers(1, 4)
    A = np.eye(nx) + 0.1 * rng.normal(size=(nx, nx))
    weights = rng.uniform(0, 5, nx) * (rng.random(nx) < 0.8), rng.uniform(0.05, 1, nu)
    limits = -rng.uniform(0.2, 1, nu), rng.uniform(0.2, 1, nu), -rng.uniform(1, 2, nx), rng.uniform(1, 2, nx)
    return mpc.Problem(A, 0.3 * rng.normal(size=(nx, nu)), *weights, int(rng.integers(1, 12)), 3.0, *limits)


def assert_sound(problem, x, step):
    assert (problem.u_min <= step.inputs).all() and (step.inputs <= problem.u_max).all()
    assert_array_equal(step.u, step.inputs[0])
    assert_array_equal(step.states[0], x)
    size = 1 + np.abs(step.states).max()
    assert_allclose(step.states[1:], step.states[:-1] @ problem.A.T + step.inputs @ problem.B.T, atol=1e-7 * size)
    beyond = step.states[1:] - np.clip(step.states[1:], problem.x_min, problem.x_max)
    assert_allclose(step.shift, beyond, atol=1e-7 * size)
    assert step.status == (Status.RECOVERED if step.shift.any() else Status.SOLVED)


def test_without_limits_it_is_the_lqr():
    P = linalg.solve_discrete_are(A, B, np.eye(2), [[0.1]])
    gain = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
    assert_allclose(mpc.Controller(mpc.Problem(A, B, 1, 0.1, 7, P)).step([1, -2]).u, -gain @ [1, -2], rtol=1e-12)


def test_random_problems_agree_with_an_uncondensed_solve():
    statuses = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        problem = random_problem(rng)
        controller, nx = mpc.Controller(problem), len(problem.A)
        for shape in (None, (nx,), (problem.horizon, nx), None):
            x, reference = rng.normal(size=nx), shape and rng.normal(size=shape)
            step = controller.step(x, reference)
            assert_sound(problem, x, step)
            statuses.append(step.status)
            if step.status == Status.SOLVED:
                expected, _, _ = solve_uncondensed(problem, x, 0.0 if shape is None else reference, shift=0.0)
                assert_allclose(step.inputs, expected, atol=1e-6)
            else:
                assert_allclose(step.shift, solve_uncondensed(problem, x)[2], atol=1e-4)
    assert min(statuses.count(Status.SOLVED), statuses.count(Status.RECOVERED)) > 30


def test_inputs_with_no_say_in_the_shift_still_minimise_the_cost():
    twin = mpc.Problem(
        linalg.block_diag(A, A), linalg.block_diag(B, B), 1, 0.1, 5, None, -1, 1, x_max=[0.5, np.inf] * 2
    )
    step = mpc.Controller(twin).step([2, 0, -0.2, 0.1])
    assert step.status == Status.RECOVERED
    assert_allclose(step.u, [-1, *mpc.Controller(CART).step([-0.2, 0.1]).u], atol=1e-9)


def test_after_an_infeasible_step():
    controller = mpc.Controller(CART)
    for _ in range(3):
        for _ in range(20):
            step = controller.step(np.array([2.0, 0.0]))
            assert step.status is Status.RECOVERED and step.u[0] == -1
            assert_allclose(step.shift[:, 0], 1.5 - 0.005 * np.arange(1, 6) ** 2)
        step = controller.step([0.1, 0])
        assert step.status is Status.SOLVED
        assert_allclose(step.u, mpc.Controller(CART).step([0.1, 0]).u, atol=1e-9)


def test_the_chain_of_masses_comes_to_rest_after_a_kick():
    problem, rng = mass_chain.problem(), np.random.default_rng(0)
    controller, x, statuses = mpc.Controller(problem), rng.uniform(-0.5, 0.5, 12), []
    for t in range(400):
        step = controller.step(x)
        assert_sound(problem, x, step)
        statuses.append(step.status)
        x = problem.A @ x + problem.B @ step.u + (t == 25) * (4.8 + rng.uniform(0, 0.01, 12))
    assert statuses[25:27] == [Status.SOLVED, Status.RECOVERED] and statuses[-1] == Status.SOLVED
    assert np.abs(x).max() < 1e-3


def test_an_unstable_plant_over_a_long_horizon():
    problem = mpc.Problem([[1.5]], [[1]], 1, 1, 200, u_min=-1, u_max=1)
    step = mpc.Controller(problem).step([1.9])
    assert_sound(problem, [1.9], step)
    assert step.u[0] == -1 and abs(step.states[-1, 0]) < 1e-9


def test_inputs_may_cost_nothing():
    problem = mpc.Problem(A, B, [1, 0], 0, 10, Q_terminal=0, u_min=-1, u_max=1)
    step = mpc.Controller(problem).step([1, 0])
    assert step.status == Status.SOLVED and step.u[0] == -1


@pytest.mark.parametrize("size", [1e3, 1e9, 1e18, 1e150, 1e308])
@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"time_limit": 0}], ids=str)
def test_the_input_is_admissible_whatever_happens(size, options):
    problem = wheeled_pendulum.problem()
    controller = mpc.Controller(problem, **options)
    step = controller.step(size * np.array([1, -1, 1, 1]))
    assert step.status != Status.SOLVED and (np.abs(step.inputs) <= problem.u_max).all()
    if not options:
        assert_allclose(controller.step([0, 0.01, 0, 0]).u, mpc.Controller(problem).step([0, 0.01, 0, 0]).u, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.array([0, np.nan]),), r"x\[1\] is nan"),
        (([np.inf, 0],), r"x\[0\] is inf"),
        ((np.zeros(3),), r"must have shape \(2,\), but has \(3,\)"),
        ((np.zeros((2, 1)),), r"must have shape \(2,\)"),
        ((None,), "x must be an array of real numbers"),
        ((np.zeros(2, complex),), "x must be an array of real numbers"),
        (([0, 0], [np.nan, 0]), "x_ref must be finite"),
        (([0, 0], [0, 0, 0]), r"x_ref must be a scalar or have shape \(2,\) or \(5, 2\)"),
    ],
)
def test_a_bad_state_is_refused_and_leaves_the_controller_usable(arguments, message):
    controller = mpc.Controller(CART)
    expected = controller.step([0.4, 0.3])
    with pytest.raises(ValueError, match=message):
        controller.step(*arguments)
    assert_allclose(controller.step(np.array([0.4, 9, 0.3])[::2]).u, expected.u, atol=1e-9)


def test_a_time_limit_for_one_step():
    controller = mpc.Controller(CART)
    assert controller.step([0.4, 0.3], time_limit=0).status == Status.TIME_LIMIT
    assert controller.step([0.4, 0.3]).status == Status.SOLVED
