"""Outputs, the cross term, move blocking, tightening and the infinite tail, against sums written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from robodiff import mpc, qp
from robodiff.qp import Status
from tests.mpc.reference import Formulation, random_arguments

SOLVERS = "condensed", "stagewise"
A, B = mpc.discretize([[0, 1], [0, 0]], [0, 1], 0.1)


def steppers(problem):
    def plan(*arguments, **keywords):
        return jax.device_get(mpc.plan(problem, *arguments, **keywords))

    return [*(mpc.Controller(problem, solver=name).step for name in SOLVERS), plan]


def best_inputs(formulation, blocks=None):
    """Through the QP core alone, with one variable for each block."""
    (T, nu), n = formulation.shape, formulation.n
    index = (
        np.arange(T)
        if blocks is None
        else np.minimum(np.searchsorted(np.cumsum(blocks), np.arange(T), "right"), len(blocks) - 1)
    )
    spread = np.kron(np.eye(index.max() + 1)[index], np.eye(nu))
    rows, lower, upper = (np.concatenate(pair) for pair in zip(formulation.soft, formulation.hard, strict=True))
    cost = formulation.cost + formulation.cost.T
    limits = {"G": rows[:, :n] @ spread, "h": upper - rows[:, n], "h_lower": lower - rows[:, n]}
    solution = qp.Workspace(qp.Problem(spread.T @ cost[:n, :n] @ spread, cost[n, :n] @ spread, **limits)).solve()
    return solution.status, (spread @ solution.x).reshape(T, nu)


@pytest.mark.parametrize("varying", [False, True])
def test_outputs_a_cross_term_and_blocks_together(varying):
    solved = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        arguments, blocks = random_arguments(rng, 7, varying), [[1, 2, 2], [3], None][seed % 3]
        (nx, nu), steps = arguments["B"].shape[-2:], (7,) * varying
        C, S = rng.normal(size=(*steps, 2, nx)), 0.02 * rng.uniform(-1, 1, (*steps, nx, nu))
        x, x_ref, u_ref, y_ref = (rng.normal(size=shape) for shape in (nx, (7, nx), (7, nu), (7, 2)))
        x, one = 0.2 * x, np.eye(7 * nu + 1)[-1]
        expected = Formulation(mpc.Problem(**arguments), x, x_ref, u_ref)
        C_at, S_at = np.broadcast_to(C, (7, 2, nx)), np.broadcast_to(S, (7, nx, nu))
        for t in range(7):
            error = C_at[t] @ expected.states[t + 1] - np.outer(y_ref[t], one)
            expected.cost = expected.cost + error.T @ np.diag([2, 3]) @ error
        # The cross term is about the state that both references together ask for.
        Q_at = np.broadcast_to(arguments["Q"], (7, nx, nx))
        pulls = Q_at @ x_ref[..., None] + C_at.mT @ (y_ref * [2, 3])[..., None]
        both = np.linalg.solve(Q_at + C_at.mT @ np.diag([2, 3]) @ C_at, pulls)[..., 0]
        for t in range(7):
            u = np.eye(7 * nu + 1)[t * nu : (t + 1) * nu] - np.outer(u_ref[t], one)
            expected.cost = (
                expected.cost + 2 * (expected.states[t] - np.outer(both[max(t - 1, 0)], one)).T @ S_at[t] @ u
            )
        status, inputs = best_inputs(expected, blocks)
        if status != Status.SOLVED:
            continue
        solved += 1
        problem = mpc.Problem(**arguments, S=S, C_output=C, Q_output=[2, 3], blocks=blocks)
        for step in steppers(problem)[: 3 if solved < 3 else 2]:
            found = step(x, x_ref, u_ref, y_ref=y_ref)
            assert found.status == Status.SOLVED
            assert_allclose(found.inputs, inputs, atol=1e-7)
            assert_allclose(found.states, expected.path(inputs), atol=1e-7)
        posed = qp.solve(mpc.to_qp(problem, x, x_ref, u_ref, y_ref=y_ref))
        assert_allclose(
            posed.x[-nx - nu * (blocks is not None or "R_rate" in arguments) :][:nx], found.states[-1], atol=1e-6
        )
    assert solved >= 6


def test_with_a_cross_term_the_lqr_terminal_cost_gives_the_lqr_gain():
    Q, R, S = np.diag([2.0, 1.0]), np.array([[0.5]]), np.array([[0.3], [-0.4]])
    P = linalg.solve_discrete_are(A, B, Q, R, s=S)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    for step in steppers(mpc.Problem(A, B, Q, R, 3, "lqr", S=S)):
        assert_allclose(step([1.0, -2.0]).u, -gain @ [1, -2], atol=1e-9)


@pytest.mark.parametrize("reference", [{"x_ref": 1}, {"x_ref": np.ones((5, 1))}, {"y_ref": 2}])
def test_a_cost_on_rates_leaves_no_offset(reference):
    outputs = {"Q": 0, "C_output": 2, "Q_output": 1} if "y_ref" in reference else {"Q": 1}
    controller, x = mpc.Controller(mpc.Problem(0.9, 0.1, R=0, horizon=5, Q_terminal="lqr", R_rate=1, **outputs)), 0.0
    for _ in range(150):
        x = 0.9 * x + 0.1 * controller.step(x, **reference).u
    assert x == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("R_rate", [None, 0.7])
def test_lqr_stands_for_a_very_long_horizon_with_any_drift_and_references(R_rate):
    rng = np.random.default_rng(0)
    model = np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), [1, 2, 3], 0.5
    c, x, x_ref = rng.normal(size=(3, 3))
    long = mpc.Controller(mpc.Problem(*model, 400, c=c, R_rate=R_rate))
    for step in steppers(mpc.Problem(*model, 2, "lqr", c=c, R_rate=R_rate)):
        past = {} if R_rate is None else {"u_past": [0.3, -0.2]}
        for references in ((), (x_ref,), (x_ref, [1.0, -1.0])):
            assert_allclose(step(x, *references, **past).u, long.step(x, *references, **past).u, atol=1e-7)


def test_lqr_follows_a_ramp_without_error_and_a_step_without_overreaching():
    controller, time = mpc.Controller(mpc.Problem(A, B, 1, 0.1, 4, "lqr")), 0.1 * np.arange(1, 5)
    assert abs(controller.step([0, 2], np.column_stack([2 * time, np.full(4, 2)])).inputs).max() < 1e-9
    late_step = np.outer([0, 0, 0, 1], [1, 0])
    longer = mpc.Controller(mpc.Problem(A, B, 1, 0.1, 9, "lqr")).step([0, 0], np.vstack([late_step, [[1, 0]] * 5]))
    assert_allclose(controller.step([0, 0], late_step).u, longer.u, atol=1e-9)


@pytest.mark.parametrize("solver_name", SOLVERS)
def test_blocked_inputs_are_exactly_equal_also_when_limits_move(solver_name):
    problem = mpc.Problem(A, B, 1, 0.1, 10, u_min=-1, u_max=1, x_max=[0.1, 9], blocks=[1, 2, 3])
    step = mpc.Controller(problem, solver=solver_name).step([0, 1])
    assert problem.blocks == (1, 2, 7) and step.status == Status.RECOVERED
    assert step.inputs[1] == step.inputs[2] and np.all(step.inputs[3:] == step.inputs[3]) and step.u == -1


def test_the_new_terms_have_derivatives():
    def first_input(numbers):
        S, weight, y_ref, reserve = numbers[:2, None], numbers[2], numbers[3], numbers[4]
        terms = {"S": S, "C_output": [1, 0.5], "Q_output": weight, "blocks": [1, 2], "tightening": {"x[1]": reserve}}
        problem = mpc.Problem(A, B, 1, 1, 6, "lqr", x_max=[np.inf, 0.6], c=[0, 0.01], **terms)
        return mpc.plan(problem, [0, 0.2], y_ref=y_ref).u[0]

    numbers, function = jnp.array([0.1, 0.2, 3.0, 2.0, 0.1]), jax.jit(jax.value_and_grad(first_input))
    differences = [(function(numbers + h)[0] - function(numbers - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert np.all(np.abs(differences) > 1e-3)
    assert_allclose(function(numbers)[1], differences, rtol=1e-5)


def test_tightened_limits_are_those_written_out_and_never_cross():
    loose = mpc.Problem(A, B, 1, 0.01, 5, x_min=[-9, -1], x_max=[9, 1], C=[0, 1], e=0.9, row_names=["fast"])
    drawn_in = np.outer([0, 0.4, 0.8, 1, 1], [0, 1])
    written = loose.replace(x_min=loose.x_min + drawn_in, x_max=loose.x_max - drawn_in, e=0.9 - 0.4 * np.eye(5)[1])
    expected = mpc.Controller(written).step([0, 0], [5, 0])
    assert_allclose(expected.states[1:, 1], [0.5, 0.6, 0.2, 0, 0], atol=1e-9)
    for step in steppers(loose.replace(tightening={"x[1]": 1.6, "fast": 0.4 * np.eye(5)[1]})):
        assert_allclose(step([0, 0], [5, 0]).inputs, expected.inputs, atol=1e-7)


def test_sparse_matrices_mean_what_dense_ones_do():
    dense = {"A": A, "B": B, "Q": np.eye(2), "C": np.array([[0, 1.0]]), "S": np.array([[0.1], [0]])}
    expected = mpc.Controller(mpc.Problem(**dense, R=1, horizon=3, e=0.1)).step([-1, 0]).inputs
    for kind in (sparse.csc_matrix, sparse.csr_array):
        given = {name: kind(matrix) for name, matrix in dense.items()}
        controller = mpc.Controller(mpc.Problem(**given, R=1, horizon=3, e=0.1))
        assert_allclose(controller.step([-1, 0]).inputs, expected)
        controller.update(A=[kind(A)] * 3)
        assert_allclose(controller.step([-1, 0]).inputs, expected, atol=1e-9)
        assert_allclose(mpc.discretize(kind([[0, 1], [0, 0]]), kind([[0], [1]]), 0.1)[1], B)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"S": [2, 0]}, r"\[\[Q, S\], \[S', R\]\] must be positive semidefinite"),
        ({"S": np.ones((2, 2))}, r"S must have shape \(2, 1\)"),
        ({"C_output": [1, 0]}, "outputs need both"),
        ({"C_output": [1, 0, 0], "Q_output": 1}, r"C_output must have shape \(1, 2\)"),
        ({"blocks": [2, 0]}, "blocks must be a list of whole numbers"),
        ({"blocks": 2}, "blocks must be a list"),
        ({"blocks": [3, 3]}, "blocks must fit in the horizon of 5 steps"),
        ({"tightening": {"speed": 1}}, "tightening must go by the names"),
        ({"tightening": {"x[0]": -1}}, "must be zero or more"),
        ({"tightening": 0.1}, "tightening must be a dictionary"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mpc.Problem(A, B, 1, 1, 5, **arguments)


def test_an_output_reference_needs_outputs():
    with pytest.raises(ValueError, match="y_ref would have no effect"):
        mpc.Controller(mpc.Problem(A, B, 1, 1, 5)).step([0, 0], y_ref=1)
