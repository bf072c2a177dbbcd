"""The stage-wise solver against PIQP and the condensed solver, and where condensing cannot follow."""

import numpy as np
import pytest
from scipy import linalg, sparse

from benchmarks import long_horizon
from robodiff import mpc, qp
from robodiff.robots import mass_chain
from tests.mpc.reference import Formulation, random_problem


def stagewise(problem, **options):
    return mpc.Controller(problem, solver="stagewise", **options)


def peer_plan(problem, x):
    plan = long_horizon.Peer(mpc.to_qp(problem, x), "sparse_ldlt", 1e-9).plan(np.asarray(x, float))
    assert plan is not None
    return plan


def assert_follows_dynamics(problem, step, atol=1e-8):
    np.testing.assert_allclose(step.states[1:], step.states[:-1] @ problem.A.T + step.inputs @ problem.B.T, atol=atol)


def assert_admissible(problem, step, x):
    assert np.all((problem.u_min <= step.inputs) & (step.inputs <= problem.u_max))
    np.testing.assert_array_equal(step.states[0], x)


@pytest.mark.parametrize("recover", [None, qp.ClosestFeasible(), qp.Elastic(20.0)], ids=["none", "closest", "elastic"])
def test_closed_loops_agree_with_the_condensed_solver(recover):
    rng, statuses = np.random.default_rng(0), set()
    for _ in range(25):
        problem = random_problem(rng, horizon=int(rng.integers(1, 20)), varying=True)
        own, other = stagewise(problem, recover=recover), mpc.Controller(problem, recover=recover, solver="condensed")
        x = 0.5 * rng.normal(size=problem.A.shape[-1])
        for _ in range(6):
            x_ref, u_past = 0.3 * rng.normal(size=len(x)), other.u_past
            step, expected = own.step(x, x_ref, u_past=u_past), other.step(x, x_ref)
            assert step.status == expected.status
            statuses.add(step.status)
            if step.status == qp.Status.PRIMAL_INFEASIBLE:
                x = 0.3 * x
                continue
            np.testing.assert_allclose(step.inputs, expected.inputs, atol=1e-5)
            np.testing.assert_allclose(step.shift, expected.shift, atol=1e-5)
            x = expected.states[1] + 0.1 * rng.normal(size=len(x))
    assert statuses == {qp.Status.SOLVED, qp.Status.PRIMAL_INFEASIBLE if recover is None else qp.Status.RECOVERED}


def test_the_shift_is_the_least_by_piqp():
    rng, recovered = np.random.default_rng(1), 0
    for _ in range(20):
        problem = random_problem(rng, horizon=12, varying=True, delay=0)
        x, weights = 1.5 * rng.normal(size=problem.A.shape[-1]), rng.uniform(0.1, 10, len(problem.limit_names))
        step = stagewise(problem, recover=qp.ClosestFeasible(weights)).step(x)
        recovered += step.status == qp.Status.RECOVERED
        np.testing.assert_allclose(step.shift, Formulation(problem, x).least_shift(weights), atol=1e-5)
    assert recovered > 10


@pytest.mark.parametrize("horizon", [1, 2, 7])
@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (1, 6), (3, 2), (4, 4), (5, 1), (7, 3), (9, 8), (17, 2)])
def test_odd_sizes_with_dense_weights(nx, nu, horizon):
    rng = np.random.default_rng([nx, nu, horizon])
    root_Q, root_R = rng.normal(size=(nx, (nx + 1) // 2)), rng.normal(size=(nu, nu))
    A, B, x = rng.normal(size=(nx, nx)) / np.sqrt(nx), rng.normal(size=(nx, nu)), rng.normal(size=nx)
    problem = mpc.Problem(A, B, root_Q @ root_Q.T, root_R @ root_R.T + np.eye(nu), horizon, u_min=-0.1, u_max=0.2)
    step = stagewise(problem).step(x)
    assert step.status == qp.Status.SOLVED
    np.testing.assert_allclose(long_horizon.variables(step), peer_plan(problem, x), atol=1e-6)


def test_an_unstable_mode_without_weight_at_horizon_3000():
    A, B = np.diag([1.5, 0.9]), np.array([[1.0], [1.0]])
    problem = mpc.Problem(A, B, Q=[0, 1], R=1, horizon=3000, u_min=-1, u_max=1, x_min=[-1.5, -5], x_max=[1.5, 5])
    with pytest.raises(ValueError, match="stagewise"):
        mpc.Controller(mpc.Problem(A, B, Q=[0, 1], R=1, horizon=200), solver="condensed")
    controller, x = mpc.Controller(problem), np.array([1.4, -1.0])
    step = controller.step(x)
    assert (controller.solver, step.status) == ("stagewise", qp.Status.SOLVED)
    assert_follows_dynamics(problem, step)
    np.testing.assert_allclose(step.inputs[:100, 0], peer_plan(problem, x)[2:300:3], atol=1e-6)


def test_saturated_inputs_hold_an_unstable_plant_at_horizon_3000():
    # From 1 or beyond, nothing brings it back. From just inside, the input is saturated for about twenty steps.
    weight = linalg.solve_discrete_are([[2.0]], [[1.0]], [[1.0]], [[1.0]])
    problem = mpc.Problem(2, 1, 1, 1, 3000, Q_terminal=weight, u_min=-1, u_max=1)
    step = mpc.Controller(problem).step([1 - 1e-6])
    assert step.status == qp.Status.SOLVED
    gain, expected = 2 * weight.item() / (1 + weight.item()), [1 - 1e-6]
    for _ in range(3000):
        expected.append(2 * expected[-1] - min(gain * expected[-1], 1))
    assert np.count_nonzero(step.inputs == -1) > 15
    np.testing.assert_allclose(step.states[:, 0], expected, atol=1e-6)


def test_a_plant_beyond_saving_is_no_success():
    problem = mpc.Problem(2, 1, 1, 1, 1500, u_min=-1, u_max=1, x_min=-5, x_max=5)
    controller = mpc.Controller(problem)
    step = controller.step([1.5])
    assert step.status in (qp.Status.PRIMAL_INFEASIBLE, qp.Status.MAX_ITER)
    assert_admissible(problem, step, [1.5])
    assert controller.step([0.5]).status == qp.Status.SOLVED


def test_recovery_at_a_long_horizon():
    problem, rng = mass_chain.problem(300), np.random.default_rng(2)
    controller, x = mpc.Controller(problem), 2.2 * rng.normal(size=12)
    for _ in range(3):
        step = controller.step(x)
        assert step.status == qp.Status.RECOVERED
        assert_follows_dynamics(problem, step)
        np.testing.assert_allclose(step.shift, step.states[1:] - step.states[1:].clip(-4, 4), atol=1e-7)
        assert np.sum(step.shift**2) == pytest.approx(least_squared_shift(problem, x), rel=1e-4)
        x = step.states[1] + 0.05 * rng.normal(size=12)


def least_squared_shift(problem, x):
    """By PIQP. Each variable is a part within its limits plus a shift, which only states at steps 1..T have."""
    posed, (nx, nu) = mpc.to_qp(problem, x), problem.B.shape
    n = len(posed.q)
    states = np.flatnonzero(np.arange(n) % (nx + nu) < nx)[nx:]
    free, cost = np.full(len(states), np.inf), sparse.diags_array(np.r_[np.zeros(n), np.ones(len(states))])
    rows, limits = sparse.hstack([posed.A, posed.A[:, states]]), (np.r_[posed.lb, -free], np.r_[posed.ub, free])
    lifted = qp.Problem(cost.tocsc(), np.zeros(rows.shape[1]), rows.tocsc(), posed.b, lb=limits[0], ub=limits[1])
    return np.sum(long_horizon.Peer(lifted, "sparse_ldlt", 1e-8).plan(x)[n:] ** 2)


def test_the_last_plan_is_the_start_of_the_next_even_across_new_matrices():
    problem = mass_chain.problem(60)
    controller = stagewise(problem)
    cold = controller.step(0.6 * np.random.default_rng(3).normal(size=12))
    hot = controller.step(cold.states[1])
    controller.update(A=problem.A * (1 + 1e-6))
    updated = controller.step(hot.states[1])
    assert hot.iterations == updated.iterations == 1 < cold.iterations
    expected = peer_plan(controller.problem, hot.states[1])
    np.testing.assert_allclose(long_horizon.variables(updated), expected, atol=1e-6)
    controller.reset()
    assert controller.step(cold.states[0]).iterations == cold.iterations


@pytest.mark.parametrize("max_iter", [1, 3])
def test_solves_that_are_cut_short_add_up(max_iter):
    problem, rng = mass_chain.problem(20), np.random.default_rng(4)
    controller, statuses = stagewise(problem, max_iter=max_iter), set()
    for x in np.array([[0.8], [2.2], [0.8], [1.0]]) * rng.normal(size=(4, 12)):
        for _ in range(300):
            step = controller.step(x)
            assert step.iterations <= max_iter
            assert_admissible(problem, step, x)
            if step.status != qp.Status.MAX_ITER:
                break
        expected = stagewise(problem).step(x)
        assert step.status == expected.status
        np.testing.assert_allclose(step.inputs, expected.inputs, atol=1e-5)
        statuses.add(step.status)
    assert statuses == {qp.Status.SOLVED, qp.Status.RECOVERED}


@pytest.mark.parametrize("max_iter", [3, 10])
def test_a_disturbed_pendulum_stays_up_on_few_iterations(max_iter):
    problem, rng, x = long_horizon.long_pendulum(100), np.random.default_rng(0), np.zeros(4)
    controller, cut_short = stagewise(problem, max_iter=max_iter), 0
    for _ in range(400):
        step = controller.step(x)
        cut_short += step.status == qp.Status.MAX_ITER
        x = problem.A @ x + problem.B @ step.u + [0, 0, 0.15 * rng.normal(), 0]
        assert abs(x[1]) < 2 * problem.x_max[1]
    assert cut_short > 50


def test_no_time_still_gives_an_admissible_plan():
    problem, x = mass_chain.problem(20), np.linspace(-1, 1, 12)
    controller = stagewise(problem)
    for _ in ("cold", "hot"):
        step = controller.step(x, time_limit=0)
        assert step.status == qp.Status.TIME_LIMIT
        assert_admissible(problem, step, x)
        assert controller.step(x).status == qp.Status.SOLVED


def test_a_bad_state_is_refused_and_changes_nothing():
    controller, x = stagewise(mass_chain.problem(20)), np.linspace(-1, 1, 12)
    first = controller.step(x)
    for bad in (x * np.nan, x[1:]):
        with pytest.raises(ValueError, match="x"):
            controller.step(bad)
    again = controller.step(x)
    assert again.iterations == 1
    np.testing.assert_allclose(again.inputs, first.inputs, atol=1e-8)


def test_the_automatic_choice():
    assert mpc.Controller(mass_chain.problem(30)).solver == "condensed"
    assert mpc.Controller(mass_chain.problem(300)).solver == "stagewise"
    assert mpc.Controller(mpc.Problem(np.diag([2, 0.9]), [1, 1], [0, 1], 1, horizon=60)).solver == "stagewise"
