import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from robodiff import mpc, qp
from robodiff.qp import Status
from tests.mpc.reference import Formulation, random_arguments, random_problem

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
CART = {"A": A, "B": B, "Q": 1.0, "R": 0.1, "horizon": 20, "u_min": -1, "u_max": 1}


@pytest.fixture(params=["condensed", "stagewise"])
def engine(request):
    return request.param


def random_step(rng, problem):
    nx, nu = problem.B.shape[-2:]
    return 0.7 * rng.normal(size=nx), rng.normal(size=(problem.horizon, nx)), rng.normal(size=(problem.horizon, nu))


def assert_optimal(step, expected):
    assert_allclose(step.states, expected.path(step.inputs), atol=1e-7)
    assert_allclose(expected.beyond(step.inputs, "hard"), 0, atol=1e-7)
    assert_allclose(step.shift, expected.beyond(step.inputs), atol=1e-7)
    if step.status == Status.SOLVED:
        assert_allclose(step.inputs, expected.best_inputs(), atol=1e-5)
    else:
        assert step.status == Status.RECOVERED
        assert_allclose(step.shift, expected.least_shift(), atol=1e-4)


def test_every_feature_agrees_with_an_independent_formulation(engine):
    statuses = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        problem = random_problem(rng)
        controller = mpc.Controller(problem, solver=engine)
        for _ in range(3):
            arguments, past = random_step(rng, problem), controller.u_past
            step = controller.step(*arguments)
            assert_optimal(step, Formulation(problem, *arguments, past))
            statuses.append(step.status)
    assert min(statuses.count(Status.SOLVED), statuses.count(Status.RECOVERED)) > 20


@pytest.mark.parametrize("engine", ["auto", "condensed", "stagewise"])
def test_each_update_takes_effect(engine):
    first, second = (random_arguments(np.random.default_rng(3), 6, varying, 1) for varying in (True, True))
    rng = np.random.default_rng(0)
    controller = mpc.Controller(mpc.Problem(**first), solver=engine)
    for name in [*sorted(first.keys() - {"horizon", "delay"}, reverse=True), "c"]:
        second[name] = second[name] * rng.uniform(0.7, 1.0)
        controller.update(**{name: second[name]})
        arguments, past = random_step(rng, controller.problem), 0.5 * controller.u_past
        step = controller.step(*arguments, u_past=past)
        assert_optimal(step, Formulation(mpc.Problem(**second), *arguments, past))
    assert controller.solver == ("stagewise" if engine == "auto" else engine)


def test_a_limit_can_come_and_go(engine):
    controller = mpc.Controller(mpc.Problem(**CART), solver=engine)
    free = controller.step([1, 0]).states
    controller.update(x_min=[-np.inf, -0.2])
    assert free[:, 1].min() < -0.4 and controller.step([1, 0]).states[:, 1].min() == pytest.approx(-0.2)
    controller.update(x_min=None)
    assert_allclose(controller.step([1, 0]).states, free, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u_max": 0.5, "A": np.eye(3)}, r"A must have shape \(2, 2\) or \(20, 2, 2\)"),
        ({"u_max": -2}, "no value lies between u_min"),
        ({"u_max": 0.5, "c": [0, np.nan]}, r"c\[1\] is nan"),
        ({"e": 1}, "made without such limits"),
        ({"du_max": 1}, "made without such limits"),
        ({"R_rate": 1}, "R_rate cannot come or go"),
        ({"horizon": 3}, "horizon cannot be replaced; the arrays of a Problem are A, B"),
        ({"A": None}, "A must be an array"),
    ],
)
def test_a_refused_update_changes_nothing(changes, message):
    controller = mpc.Controller(mpc.Problem(**CART))
    problem = controller.problem
    with pytest.raises(ValueError, match=message):
        controller.update(**changes)
    assert controller.problem is problem and controller.step([-5, 0]).u == 1


@pytest.mark.parametrize("rate_weight", [None, 3.0])
def test_with_the_lqr_terminal_cost_the_horizon_does_not_matter(rate_weight):
    def first_input(horizon, terminal):
        problem = mpc.Problem(A, B, 1, 0.1, horizon, terminal, R_rate=rate_weight)
        return mpc.Controller(problem).step([1, -2], u_past=None if rate_weight is None else [0.7]).u

    assert_allclose(first_input(1, "lqr"), first_input(300, None), rtol=1e-7)
    assert_allclose(first_input(4, "lqr"), first_input(300, None), rtol=1e-7)


def test_the_terminal_weight_follows_what_it_was_made_from():
    assert_allclose(mpc.Problem(**CART).replace(Q=2).Q_terminal, 2 * np.eye(2))
    assert_allclose(mpc.Problem(**CART, Q_terminal=5).replace(Q=2).Q_terminal, 5 * np.eye(2))
    changed = mpc.Problem(**CART, Q_terminal="lqr").replace(B=2 * B)
    assert_allclose(changed.Q_terminal, linalg.solve_discrete_are(A, 2 * B, np.eye(2), [[0.1]]))


def test_a_terminal_equality_is_met(engine):
    problem = mpc.Problem(**CART, C_terminal=np.eye(2), e_terminal=[0.3, 0], e_terminal_min=[0.3, 0])
    step = mpc.Controller(problem, solver=engine).step([0, 0])
    assert step.status == Status.SOLVED
    assert_allclose(step.states[-1], [0.3, 0], atol=1e-9)


def test_compensating_a_delay_gives_the_undelayed_motion_later():
    def run(delay, compensated):
        controller = mpc.Controller(mpc.Problem(**CART | {"R": 0.001}, delay=delay * compensated))
        x, on_the_way, path = np.array([1.0, 0.0]), [np.zeros(1)] * delay, []
        for _ in range(100 + delay):
            on_the_way.append(controller.step(x).u)
            x = A @ x + B @ on_the_way.pop(0)
            path.append(x)
        return np.array(path[delay:])

    assert_allclose(run(4, True), run(0, True), atol=1e-8)
    assert np.abs(run(4, False)[-30:]).max() > 100 * np.abs(run(4, True)[-30:]).max()


@pytest.mark.parametrize("options", [{}, {"max_iter": 1}], ids=str)
def test_rate_limits_hold_from_call_to_call_even_if_solves_fail(engine, options):
    controller = mpc.Controller(mpc.Problem(**CART, du_min=-0.25, du_max=0.125), solver=engine, **options)
    inputs = [controller.step(x).u[0] for x in np.random.default_rng(0).normal(size=(12, 2)).repeat(5, 0) * 5]
    changes = np.diff(inputs, prepend=0)
    assert changes.min() >= -0.25 - 1e-15 and changes.max() <= 0.125 + 1e-15 and np.abs(inputs).max() <= 1
    assert options or (changes.min() == pytest.approx(-0.25) and changes.max() == pytest.approx(0.125))
    controller.reset()
    assert_array_equal(controller.u_past, [[0]])


def test_the_first_past_input_is_an_allowed_one():
    step = mpc.Controller(mpc.Problem(**CART | {"u_min": 5, "u_max": 9}, du_min=-1, du_max=1)).step([0, 0])
    assert step.status == Status.SOLVED and step.u == 5


def test_past_inputs_are_refused_where_they_would_be_ignored():
    with pytest.raises(ValueError, match="u_past would have no effect"):
        mpc.Controller(mpc.Problem(**CART)).step([0, 0], u_past=[1])


def test_the_assembled_qp_is_the_one_that_is_solved():
    solved = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        problem = random_problem(rng)
        arguments, (nx, nu) = random_step(rng, problem), problem.B.shape[-2:]
        step, solution = mpc.Controller(problem).step(*arguments), qp.solve(mpc.to_qp(problem, *arguments))
        assert (
            solution.status == {Status.SOLVED: Status.SOLVED, Status.RECOVERED: Status.PRIMAL_INFEASIBLE}[step.status]
        )
        if step.status == Status.SOLVED:
            stages = np.r_[solution.x, np.zeros(nu)].reshape(problem.horizon + 1, -1)
            assert_allclose(stages[:, :nx], step.states, atol=1e-6)
            assert_allclose(stages[:-1, -nu:], step.inputs, atol=1e-6)
            solved += 1
    assert solved > 3
