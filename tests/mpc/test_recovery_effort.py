"""The effort of infeasible steps, counted in Newton steps. The benchmarks have the times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from robodiff import mpc, qp
from robodiff.qp import Status
from robodiff.robots import mass_chain, wheeled_pendulum

PLANTS = {"pendulum": (wheeled_pendulum.problem(), [1, 0.12, 1, 1]), "chain": (mass_chain.problem(), [1.6] * 12)}


def kicked(plant, count=120):
    """For each random kick, the controller and its cold step."""
    problem, spread = PLANTS[plant]
    controller = mpc.Controller(problem, solver="condensed")
    for x in spread * np.random.default_rng(0).normal(size=(count, len(spread))):
        controller.reset()
        yield controller, controller.step(x)


def recovered(plant, count=120):
    return ((controller, step) for controller, step in kicked(plant, count) if step.status == Status.RECOVERED)


@pytest.mark.parametrize("plant", PLANTS)
def test_recovery_does_not_drag(plant):
    steps = [step for _, step in kicked(plant)]
    feasible = [step.iterations for step in steps if step.status == Status.SOLVED]
    infeasible = [step.iterations for step in steps if step.status == Status.RECOVERED]
    assert len(feasible) + len(infeasible) == len(steps) and len(infeasible) > 10
    assert np.median(infeasible) <= 8 * np.median(feasible)
    assert max(infeasible) <= {"pendulum": 3, "chain": 15}[plant] * max(feasible)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("share", [0.02, 1.0], ids=["a fast tick", "a whole step"])
def test_the_next_step_starts_from_the_right_stage(plant, share):
    cold, hot = mpc.Controller(PLANTS[plant][0], solver="condensed"), []
    for controller, step in recovered(plant):
        x = step.states[0] + share * (step.states[1] - step.states[0])
        cold.reset()
        following, expected = controller.step(x), cold.step(x)
        assert following.status == expected.status
        assert_allclose(following.u, expected.u, atol=1e-6)
        assert_allclose(following.shift, expected.shift, atol=1e-6)
        hot.append(following.iterations)
    assert np.median(hot) <= 12


@pytest.mark.parametrize("max_iter", [20, 50])
def test_an_interrupted_recovery_is_resumed(max_iter):
    for _, expected in recovered("chain", count=20):
        controller = mpc.Controller(PLANTS["chain"][0], max_iter=max_iter, solver="condensed")
        for _ in range(600 // max_iter):
            step = controller.step(expected.states[0])
            if step.status != Status.MAX_ITER:
                break
        assert step.status == Status.RECOVERED
        assert_allclose(step.u, expected.u, atol=1e-6)


def test_no_inputs_give_a_smaller_shift():
    """The least shift is a bounded least-squares problem in the inputs and in states within their limits."""
    problem = mass_chain.problem(horizon=6)
    nx, T = len(problem.A), problem.horizon
    propagate = np.linalg.inv(np.eye(T * nx) - np.kron(np.eye(T, k=-1), problem.A))
    from_state, from_inputs = propagate[:, :nx] @ problem.A, propagate @ np.kron(np.eye(T), problem.B)
    upper = np.r_[np.tile(problem.u_max, T), np.tile(problem.x_max, T)]
    matrix, controller = np.hstack([from_inputs, -np.eye(T * nx)]), mpc.Controller(problem, solver="condensed")
    for x in 3 * np.random.default_rng(1).normal(size=(10, nx)):
        least = optimize.lsq_linear(matrix, -from_state @ x, (-upper, upper), method="bvls", tol=1e-14)
        shift = controller.step(x).shift.ravel()
        # Directions with under a millionth of the strongest say in the sum are left to the cost.
        assert_allclose(shift @ shift, least.fun @ least.fun, rtol=1e-6, atol=1e-12)
        assert_allclose(shift, least.fun, atol=1e-6 * (1 + abs(least.fun).max()))


def test_a_shift_that_no_input_affects_leaves_the_plan_to_the_cost():
    """The inputs reach the first state only after two steps. A hot start must not pin rows by their rounding."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)) * [[0], [1], [1]]
        problem = mpc.Problem(A / max(abs(np.linalg.eigvals(A))), B, 1.0, 0.1, 8, u_min=-2, u_max=2, x_min=-1, x_max=1)
        recover = qp.ClosestFeasible(weights=10 ** rng.uniform(-2, 2, 3))
        hot, cold = (mpc.Controller(problem, recover=recover, solver="condensed") for _ in range(2))
        for x in rng.normal(size=(12, 3)):
            cold.reset()
            assert_allclose(hot.step(x).u, cold.step(x).u, atol=1e-4)
