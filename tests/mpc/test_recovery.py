import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import mpc, qp
from robodiff.qp import Status
from tests.mpc.reference import Formulation, random_problem

# One input drives two states apart, and both are to stay at or below zero.
SEESAW = mpc.Problem(np.eye(2), [1, -1], 1, 1, 1, u_min=-5, u_max=5, x_max=0, state_names=["left", "right"])


@pytest.fixture(params=["condensed", "stagewise"])
def engine(request):
    return request.param


@pytest.mark.parametrize(
    ("recover", "moved"),
    [
        (qp.ClosestFeasible(), {"left": 1, "right": 1}),
        (qp.ClosestFeasible({"left": 3}), {"left": 0.5, "right": 1.5}),
        (qp.ClosestFeasible([1, 3]), {"left": 1.5, "right": 0.5}),
        (qp.ClosestFeasible(hard=["left"]), {"right": 2}),
        (qp.Elastic({"left": 100, "right": 200}), {"left": 2}),
        (qp.Elastic({"right": 1}), {"right": 2}),
        (qp.Elastic(1), {"left": 1, "right": 1}),
    ],
)
def test_the_ranking_decides_which_limit_moves(engine, recover, moved):
    step = mpc.Controller(SEESAW, recover=recover, solver=engine).step([1, 1])
    assert step.status == Status.RECOVERED and step.moved == pytest.approx(moved, abs=1e-7)


@pytest.mark.parametrize("recover", [None, qp.ClosestFeasible(hard=["left", "right"]), qp.Elastic({})])
def test_without_a_limit_to_move_the_step_says_so(engine, recover):
    controller = mpc.Controller(SEESAW, recover=recover, solver=engine)
    step = controller.step([1, 1])
    assert step.status == Status.PRIMAL_INFEASIBLE and step.moved == {} and not step.shift.any() and abs(step.u) <= 5
    step = controller.step([1, -2])
    assert step.status == Status.SOLVED and step.u == pytest.approx(-1)


def test_rows_and_terminal_rows_are_named(engine):
    rows = {"C": [1], "e_min": 0, "row_names": ["floor"], "C_terminal": [1], "e_terminal_min": 4}
    step = mpc.Controller(mpc.Problem(1, 1, 1, 1, 3, u_min=-1, u_max=1, **rows), solver=engine).step([-1.5])
    assert step.moved == pytest.approx({"floor": -1.5, "terminal[0]": -2.5})
    assert_allclose(step.shift, [[0, -1.5, 0], [0, -0.5, 0], [0, 0, -2.5]], atol=1e-8)


def test_a_row_on_the_inputs_alone_stays_hard_unless_it_is_named(engine):
    problem = mpc.Problem(1, [[1, 1]], 1, 1, 1, x_min=3, D=[1, 1], e=1, row_names=["current"])
    for recover in (qp.ClosestFeasible(), qp.ClosestFeasible({"x[0]": 9}), qp.Elastic(50)):
        assert mpc.Controller(problem, recover=recover, solver=engine).step([0]).moved == pytest.approx({"x[0]": -2})
    step = mpc.Controller(problem, recover=qp.ClosestFeasible({"current": 1}), solver=engine).step([0])
    assert step.moved == pytest.approx({"x[0]": -1, "current": 1})


def test_random_weights_and_penalties_agree_with_piqp(engine):
    recovered = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        problem = random_problem(rng)
        numbers = rng.uniform(0.5, 20, (problem.horizon, len(problem.limit_names)))
        x = 1.5 * rng.normal(size=problem.A.shape[-1])
        expected = Formulation(problem, x)
        step = mpc.Controller(problem, recover=qp.ClosestFeasible(numbers), solver=engine).step(x)
        assert_allclose(step.shift, expected.least_shift(numbers), atol=1e-4)
        step = mpc.Controller(problem, recover=qp.Elastic(numbers), solver=engine).step(x)
        assert_allclose(step.inputs, expected.best_inputs(np.inf, numbers), atol=1e-5)
        assert_allclose(step.shift, expected.beyond(step.inputs), atol=1e-7)
        recovered += step.status == Status.RECOVERED
    assert recovered > 8


@pytest.mark.parametrize(
    ("recover", "message"),
    [
        (
            qp.ClosestFeasible({"middle": 2}),
            "weights must go by the names of limits, 'left', 'right', but has 'middle'",
        ),
        (qp.ClosestFeasible(hard=[0]), "hard must go by the names of limits"),
        (qp.ClosestFeasible([1, 2, 3]), r"weights must be a scalar or have shape \(2,\)"),
        (qp.Elastic({"left": 0}), r"penalty\['left'\] must be positive"),
    ],
)
def test_mistakes_are_named(recover, message):
    with pytest.raises(ValueError, match=message):
        mpc.Controller(SEESAW, recover=recover)
