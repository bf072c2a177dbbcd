import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import worst_residual
from benchmarks.random_problems import strictly_convex, with_known_optimum
from robodiff import qp
from robodiff.qp import Status

each_method = pytest.mark.parametrize("method", [qp.Proximal(), qp.InteriorPoint()], ids=str)


def random_problem(n, m, seed=0):
    return jax.tree.map(lambda array: array[0], strictly_convex(np.random.default_rng(seed), 1, n, m))


@each_method
def test_solving_again_gives_the_same_answer(method):
    workspace = qp.Workspace(qp.Problem(np.diag([1, 100]), [-3, -300], lb=-1, ub=1), method)
    for _ in range(100):
        solution = workspace.solve()
        assert solution.status is Status.SOLVED and type(solution.x) is np.ndarray
        assert_allclose(solution.z_box, [2, 200], rtol=1e-12)


@each_method
def test_an_update_from_zeros_equals_a_fresh_workspace(method):
    problem, _ = with_known_optimum(np.random.default_rng(0), 10, 3, 16, decades=2)
    workspace = qp.Workspace(jax.tree.map(np.zeros_like, problem), method)
    assert workspace.solve().status == Status.SOLVED
    workspace.update(**vars(problem))
    assert_allclose(workspace.solve().x, qp.Workspace(problem, method).solve().x, rtol=1e-10)


@each_method
@pytest.mark.parametrize("kind", [{}, {"rank": 3}, {"rank": 0, "degenerate": True}, {"decades": 3}], ids=str)
def test_any_sequence_of_updates(method, kind):
    rng = np.random.default_rng(1)
    workspace = qp.Workspace(with_known_optimum(rng, 10, 3, 16, **kind)[0], method)
    for _ in range(15):
        problem, _ = with_known_optimum(rng, 10, 3, 16, **kind)
        workspace.update(**vars(problem))
        for _ in range(6):
            expected, actual = jax.device_get(qp.solve(problem)), workspace.solve()
            assert actual.status == expected.status
            if actual.status == Status.SOLVED:
                costs = [x @ problem.Q @ x / 2 + problem.q @ x for x in (actual.x, expected.x)]
                assert costs[0] == pytest.approx(costs[1], rel=1e-6, abs=1e-8)
            changes = {name: getattr(problem, name) * rng.uniform(0.8, 1.2) for name in rng.choice(["q", "b", "h"], 2)}
            problem = problem.replace(**changes)
            workspace.update(**changes)


def test_a_linear_cost_of_another_size_is_rescaled():
    workspace = qp.Workspace(qp.Problem(None, [0, 0], G=[1, 1], h=1, lb=0))
    for size in (1e-12, 1e12, 1):
        workspace.update(q=[-size, -2 * size])
        assert_allclose(workspace.solve().x, [0, 1], atol=1e-9)


def test_a_small_change_takes_few_steps():
    problem = random_problem(30, 60)
    workspace = qp.Workspace(problem)
    cold = workspace.solve()
    workspace.update(q=problem.q + 1e-4)
    assert workspace.solve().iterations <= 3 < cold.iterations
    workspace.update(Q=1.0001 * problem.Q)
    assert workspace.solve().iterations <= 3
    workspace.reset()
    assert workspace.solve().iterations > 3
    assert qp.Workspace(problem).solve(warm_start=cold).iterations <= 2


@each_method
def test_a_limit_returns_the_best_point_so_far(method):
    problem = random_problem(30, 60)
    worst = []
    for max_iter in (0, 1, 2, 3):
        solution = qp.Workspace(problem, type(method)(polish=False), tol=1e-9).solve(max_iter=max_iter)
        assert solution.status == Status.MAX_ITER and solution.iterations == max_iter
        worst.append(worst_residual(problem, solution))
        assert max(solution.residuals) == pytest.approx(worst[-1])
    assert max(worst) == pytest.approx(worst[0])

    workspace = qp.Workspace(problem, method, time_limit=0)
    late = workspace.solve()
    assert late.status == Status.TIME_LIMIT and max(late.residuals) == pytest.approx(worst_residual(problem, late))
    assert workspace.solve(time_limit=60).status == Status.SOLVED


def test_solves_that_are_cut_short_add_up():
    workspace = qp.Workspace(random_problem(30, 60), max_iter=3)
    statuses = [workspace.solve().status for _ in range(60)]
    assert statuses[0] == Status.MAX_ITER and statuses[-1] == Status.SOLVED


@each_method
def test_it_outlives_every_failure(method):
    problem = qp.Problem(np.diag([1, 0]), [-3, -1], G=[[1, 1], [-1, -1]], h=[1, 5], ub=[9, 2])
    workspace = qp.Workspace(problem, method)
    expected = workspace.solve()
    for status, changes in [
        (Status.INVALID_DATA, {"q": [np.nan, 0]}),
        (Status.INVALID_DATA, {"G": [[np.inf, 1], [0, 0]]}),
        (Status.NON_CONVEX, {"Q": -np.eye(2)}),
        (Status.PRIMAL_INFEASIBLE, {"h": [1, -2]}),
        (Status.DUAL_INFEASIBLE, {"q": [0, 1], "h": [1, np.inf]}),
    ]:
        workspace.update(**changes)
        assert workspace.solve().status == status
        workspace.update(**{name: getattr(problem, name) for name in changes})
        assert_allclose(workspace.solve().x, expected.x, atol=1e-9)


def test_a_refused_update_changes_nothing():
    q = np.array([1.0, 2.0])
    workspace = qp.Workspace(qp.Problem(np.eye(2), q, lb=-9))
    first = workspace.solve()
    q[:] = 0
    for changes, message in [
        ({"lb": [0, 0, 0]}, "lb must keep its shape"),
        ({"h": 1}, "without h"),
        ({"g": 1}, "no array 'g'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            workspace.update(q=[5, 5], **changes)
    assert_allclose(workspace.solve().x, [-1, -2])
    workspace.update(q=3)
    assert_allclose(workspace.solve().x, [-3, -3])
    assert_allclose(first.x, [-1, -2])


def test_a_long_solve_lets_other_threads_run_but_keeps_them_out():
    workspace = qp.Workspace(random_problem(250, 500), tol=1e-30, max_iter=10**9, time_limit=0.5)
    outcomes, together = [], threading.Barrier(2)

    def solve():
        together.wait()
        try:
            outcomes.append(workspace.solve().status.name)
        except RuntimeError as error:
            outcomes.append(str(error))

    threads = [threading.Thread(target=solve) for _ in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert "in use by another thread" in outcomes[0] and outcomes[1] == "TIME_LIMIT"


@pytest.mark.parametrize("band", [0, 1, 5, 20])
def test_banded_costs_of_every_size(band):
    rng = np.random.default_rng(band)
    for n in range(1, 15):
        root = np.triu(np.tril(rng.normal(size=(n, n)), -1), -band) + 2 * np.eye(n)
        problem = qp.Problem(root @ root.T, 5 * rng.normal(size=n), G=rng.normal(size=(2 * n, n)), h=1, lb=-1)
        solution = qp.Workspace(problem).solve()
        assert solution.status is Status.SOLVED and worst_residual(problem, solution) < 1e-9


def test_arrays_of_any_layout_and_type_are_read_alike():
    problem = jax.tree.map(lambda array: np.round(64 * array) / 64, random_problem(5, 9))
    expected = qp.Workspace(problem).solve().x
    for convert in (
        np.asfortranarray,
        lambda array: array.repeat(2, -1)[..., ::2],
        lambda array: array.astype(">f8"),
        lambda array: array.astype(np.float32),
        jax.device_put,
    ):
        assert_allclose(qp.Workspace(jax.tree.map(convert, problem)).solve().x, expected, rtol=0, atol=0)
