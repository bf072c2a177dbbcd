"""The input depends on neither the origin, the units, a high enough price nor the entry point."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import mpc, qp
from robodiff.qp import Status
from robodiff.robots import wheeled_pendulum
from tests.aircraft import afti, light_aircraft
from tests.mpc.reference import random_arguments

SOLVERS = "condensed", "stagewise"
A, B = mpc.discretize([[0, 1], [0, 0]], [0, 1], 0.1)


def cart(origin):
    return mpc.Problem(A, B, [10, 1], 0.1, 30, "lqr", -3, 2, [-np.inf, 0], [origin + 20, 8])


def planner(problem, dtype=np.float64, **options):
    """`mpc.plan` in the shape of `Controller.step`."""
    return lambda x, *references, **more: jax.device_get(mpc.plan(problem, dtype(x), *references, **more, **options))


def entry_points(problem, **options):
    return [*(mpc.Controller(problem, solver=name, **options).step for name in SOLVERS), planner(problem, **options)]


def in_other_coordinates(p, unit, origin):
    """The problem in the state unit * x + origin."""
    A, C, C_terminal = unit[:, None] * p.A / unit, p.C / unit, p.C_terminal / unit
    rows = {"C": C, "e": p.e + C @ origin, "e_min": p.e_min + C @ origin}
    rows |= {"C_terminal": C_terminal, "e_terminal": p.e_terminal + C_terminal @ origin}
    model = {"A": A, "B": unit[:, None] * p.B, "c": unit * p.c + origin - A @ origin, "Q": p.Q / np.outer(unit, unit)}
    return p.replace(x_min=unit * p.x_min + origin, x_max=unit * p.x_max + origin, **model, **rows)


@pytest.mark.parametrize("origin", [0, 1e3, 1e5, 1e7])
def test_a_cart_far_from_the_origin_drives_up_to_its_wall_alike(origin):
    updated = mpc.Controller(cart(origin))
    updated.update(A=A)
    steps, near = [*entry_points(cart(origin)), updated.step], mpc.Controller(cart(0))
    x = np.array([19.0, 1.0])
    assert near.step(x, [25, 0]).u == 2
    for _ in range(20):
        expected = near.step(x, [25, 0])
        for step in steps:
            found = step(np.add(x, [origin, 0]), [origin + 25, 0])
            assert found.status == Status.SOLVED
            assert_allclose(found.inputs, expected.inputs, atol=1e-6 + 1e-11 * origin)
        x = expected.states[1]


@pytest.mark.parametrize("solver_name", SOLVERS)
@pytest.mark.parametrize("recover", [qp.ClosestFeasible(), qp.Elastic(1e3), None], ids=["closest", "elastic", "none"])
def test_random_problems_far_from_the_origin(solver_name, recover):
    statuses = set()
    for seed in range(24):
        rng = np.random.default_rng(seed)
        problem = mpc.Problem(**random_arguments(rng, varying=False), Q_terminal="lqr" if seed % 2 else None)
        x, x_ref, direction = rng.normal(size=(3, len(problem.A)))
        origin = 10.0 ** (3 + 2 * (seed % 3)) * direction
        expected = mpc.Controller(problem, recover=recover).step(x, x_ref)
        moved = in_other_coordinates(problem, np.ones(len(x)), origin)
        found = mpc.Controller(moved, recover=recover, solver=solver_name).step(x + origin, x_ref + origin)
        statuses.add(found.status)
        assert found.status == expected.status
        assert found.status == Status.PRIMAL_INFEASIBLE or abs(found.u - expected.u).max() < 1e-5
    assert len(statuses) == 2


@pytest.mark.parametrize("solver_name", SOLVERS)
def test_units_and_prices_change_nothing(solver_name):
    for seed in range(18):
        rng = np.random.default_rng(seed)
        problem = mpc.Problem(**random_arguments(rng, varying=False))
        x, x_ref = rng.normal(size=(2, len(problem.A))) * [[0.1], [1]]
        expected = mpc.Controller(problem).step(x, x_ref)
        if expected.status != Status.SOLVED:
            continue
        unit = 10 ** rng.uniform(-3, 3, len(x))
        found = mpc.Controller(in_other_coordinates(problem, unit, 0 * x), solver=solver_name).step(
            unit * x, unit * x_ref
        )
        assert found.status == Status.SOLVED and abs(found.inputs - expected.inputs).max() < 1e-6
        found = mpc.Controller(problem, recover=qp.Elastic(10.0 ** (4 + seed % 5)), solver=solver_name).step(x, x_ref)
        assert found.status == Status.SOLVED and abs(found.inputs - expected.inputs).max() < 1e-6


def test_a_float32_plan_is_right_or_says_that_it_is_not():
    for origin, status in ((0, Status.SOLVED), (1e3, Status.SOLVED), (1e5, Status.MAX_ITER), (1e7, Status.MAX_ITER)):
        found = planner(cart(origin), np.float32)([origin + 19, 1], [origin + 25, 0])
        assert found.status == status and found.u == 2


def test_float64_too_says_when_the_origin_is_beyond_it():
    for step in entry_points(cart(1e15)):
        found = step([1e15 + 19, 1], [1e15 + 25, 0])
        assert found.status == Status.MAX_ITER and -3 <= found.u <= 2


@pytest.mark.parametrize("beyond", [1e-5, 1e-3, 1.0])
def test_just_past_a_limit_every_entry_point_recovers(beyond):
    x = np.float32([20 + beyond, 0])
    for reference in ([0, 0], [25, 0]):
        expected = mpc.Controller(cart(0)).step(x, reference)
        for step in (*entry_points(cart(0)), planner(cart(0), np.float32)):
            found = step(x, reference)
            assert found.status == Status.RECOVERED
            assert_allclose(found.shift, expected.shift, atol=1e-2 * beyond)
            assert_allclose(found.u, expected.u, atol=1e-4)


@pytest.mark.parametrize("entry", [*SOLVERS, "plan", "float32 plan"])
def test_a_controller_accepts_the_state_that_its_own_plan_gave(entry):
    problem, x, u = light_aircraft(), np.zeros(4), np.zeros(1)
    if entry in SOLVERS:
        step = mpc.Controller(problem, recover=None, solver=entry).step
    else:
        step = planner(problem, np.float64 if entry == "plan" else np.float32, recover=None)
    for _ in range(60):
        found = step(x, [0, 0, 0, 400], u_past=u)
        assert found.status == Status.SOLVED
        x, u = problem.A @ x + problem.B @ found.u, found.u
    assert x[3] == pytest.approx(400, abs=1e-2)


@pytest.mark.parametrize("solver_name", SOLVERS)
@pytest.mark.parametrize("origin", [0, 1e5])
def test_braking_at_the_last_moment_stays_feasible(solver_name, origin):
    problem, x = cart(origin), np.array([origin, 0.0])
    controller = mpc.Controller(problem, recover=None, solver=solver_name)
    for _ in range(80):
        step = controller.step(x, [origin + 200, 0])
        assert step.status == Status.SOLVED
        x = A @ x + B @ step.u
    assert x[0] - origin == pytest.approx(20, abs=1e-6)


@pytest.mark.parametrize("recover", [qp.ClosestFeasible(), qp.Elastic(1e3), qp.Elastic(1e6)], ids=str)
def test_both_solvers_recover_alike_with_unstable_plants_and_terminal_sets(recover):
    rng, p, recovered = np.random.default_rng(0), wheeled_pendulum.problem(), 0
    for count in range(40):
        radius, horizon = 0.1 * (count % 3), int(rng.integers(5, 30))
        terminal = {"C_terminal": np.eye(4), "e_terminal": radius, "e_terminal_min": -radius}
        if count % 2:
            problem, spread = afti(horizon, **terminal), [10, 3, 10, 10]
        else:
            problem = mpc.Problem(p.A, p.B, p.Q, p.R, horizon, p.Q_terminal, -8, 8, p.x_min, p.x_max, **terminal)
            spread = [1, 0.3, 2, 2]
        x = spread * rng.normal(size=4)
        condensed, stagewise = (mpc.Controller(problem, recover=recover, solver=name).step(x) for name in SOLVERS)
        assert condensed.status == stagewise.status <= Status.RECOVERED
        assert_allclose(stagewise.u, condensed.u, atol=1e-4)
        recovered += condensed.status == Status.RECOVERED
    assert recovered > 30


def test_a_relative_tolerance_reaches_every_entry_point():
    far = cart(1e5).replace(x_max=np.inf)
    for step in entry_points(far, tol=1e-9, rtol=1e-12):
        found = step([1e5, 1])
        assert found.status == Status.SOLVED and found.u == pytest.approx(-3)
    with pytest.raises(ValueError, match="rtol must be"):
        mpc.Controller(far, rtol=1)
