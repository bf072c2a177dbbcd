"""What is special to sparse problems. The shared tests also run on them, as the route "sparse"."""

import csv
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse

from benchmarks import datasets
from benchmarks.accuracy import worst_residual
from robodiff import qp
from robodiff.qp import Status

each_method = pytest.mark.parametrize("method", [qp.InteriorPoint(), qp.Proximal()], ids=str)


def obstacle(side):
    """A membrane on a square grid, pressed onto a bump. Its factor has panels of every width."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    Q, t = sparse.kronsum(line, line), np.linspace(-1, 1, side)
    return qp.Problem(Q, 1 / side**2, lb=(0.2 - t**2 - t[:, None] ** 2).ravel())


def random_sparse(seed, n=150):
    rng = np.random.default_rng(seed)
    root, A, G = (sparse.random_array((rows, n), density=0.04, rng=rng) for rows in (n, n // 5, n))
    return qp.Problem(root.T @ root + 0.1 * sparse.eye_array(n), rng.normal(size=n), A, 0, G, rng.random(n), lb=-1)


def densified(problem):
    return problem.replace(
        **{name: getattr(problem, name).toarray() for name in "QAG" if sparse.issparse(getattr(problem, name))}
    )


@each_method
def test_it_agrees_with_the_dense_path(method):
    for problem in [obstacle(20), *map(random_sparse, range(3))]:
        solution = qp.solve(problem, method)
        assert solution.status is Status.SOLVED
        assert_allclose(solution.x, qp.Workspace(densified(problem)).solve().x, atol=1e-7)


@each_method
def test_a_problem_too_large_to_be_dense(method):
    n = 100_000
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    tracemalloc.start()
    problem = qp.Problem(sparse.eye_array(n), np.sin(np.arange(n)), G=difference, h=0.5)
    solution = qp.solve(problem, method, tol=1e-7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.status is Status.SOLVED and worst_residual(problem, solution) < 1e-7
    assert peak < 1000 * n


@pytest.mark.parametrize(
    "kind", [sparse.csr_matrix, sparse.coo_array, sparse.lil_array, sparse.dok_matrix, sparse.dia_array]
)
def test_every_format_and_a_mix_with_dense(kind):
    problem = qp.Problem(kind([[2, 2], [0, 2]]), [-9, 0], A=[1, -1], b=1, G=kind([[1, 0]]), h=2)
    assert_allclose(qp.solve(problem).x, [2, 1], atol=1e-9)


def test_repeated_and_unsorted_entries_add_up():
    Q = sparse.csc_array(([0.5, 1.0, 1.0, 0.5, 2.0], [1, 0, 0, 0, 1], [0, 3, 5]), shape=(2, 2))
    assert_allclose(qp.solve(qp.Problem(Q, [1, 1])).x, np.linalg.solve([[2, 0.5], [0.5, 2]], [-1, -1]))


@each_method
def test_updates_of_values_and_of_the_pattern(method):
    problem = random_sparse(0)
    workspace = qp.Workspace(problem, method)
    workspace.solve()
    other = random_sparse(1)
    for changes in ({"q": other.q}, {"G": 2 * problem.G}, {"Q": other.Q, "A": other.A}, {"G": other.G.toarray()}):
        workspace.update(**changes)
        problem = problem.replace(**changes)
        assert_allclose(workspace.solve().x, qp.solve(problem).x, atol=1e-7)


def test_new_values_keep_the_analysis_and_the_start():
    problem = random_sparse(0)
    workspace = qp.Workspace(problem)
    cold, kernel = workspace.solve(), workspace._kernel
    workspace.update(Q=1.00001 * problem.Q)
    assert workspace.solve().iterations <= 4 < cold.iterations and workspace._kernel is kernel


def test_what_it_cannot_do_is_named():
    problem = obstacle(3)
    for call, message in [
        (lambda: jax.grad(lambda q: qp.solve(problem.replace(q=q)).x.sum())(problem.q), "cannot be traced"),
        (lambda: qp.solve(problem, backend="jax"), "needs backend="),
        (lambda: qp.solve(problem, qp.ADMM()), "needs backend="),
        (lambda: qp.relax(problem, qp.solve(problem), 0.1), "needs a dense problem"),
        (lambda: qp.solve(problem.replace(q=np.ones((2, 9)))), "not a batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_maros_meszaros_problems_reach_their_published_optima(public_data):
    directory = public_data("maros_meszaros")
    with (directory / "index.csv").open() as file:
        index = {row["name"]: row for row in csv.DictReader(file) if max(int(row["n"]), int(row["rows"])) <= 3000}
    unsolved = []
    for name, problem in datasets.maros_meszaros_problems(directory):
        if name not in index:
            continue
        solution = qp.solve(problem, tol=1e-6)
        if solution.status != Status.SOLVED:
            assert solution.status == Status.MAX_ITER, name
            unsolved.append(name)
            continue
        cost = (
            solution.x @ problem.Q @ solution.x / 2
            + problem.q @ solution.x
            + float(io.loadmat(directory / f"{name}.mat")["r"].item())
        )
        assert worst_residual(problem, solution) <= 1e-6, name
        assert cost == pytest.approx(float(index[name]["published_optimum"]), rel=1e-6, abs=2e-6), name
    assert len(index) == 49 and set(unsolved) <= {"QFORPLAN", "QSHELL"}  # their objectives round by more than 1e-6


def test_a_dense_problem_of_nearly_all_zeros_is_solved_as_sparse_until_a_matrix_changes():
    G = np.diff(np.eye(225), axis=0)[::7]
    problem = densified(obstacle(15)).replace(G=G, h=0.01, A=np.eye(1, 225, 3), b=0.1)
    workspace = qp.Workspace(problem)
    with_full_rows = {"G": G + 1e-4}
    for changes, kind in [({}, "Sparse"), ({"h": 0.02}, "Sparse"), (with_full_rows, "Dense"), ({"q": 0.01}, "Dense")]:
        workspace.update(**changes)
        problem = problem.replace(**changes)
        solution = workspace.solve()
        assert solution.status is Status.SOLVED and worst_residual(problem, solution) < 1e-8
        assert type(workspace._kernel).__name__ == kind + "Proximal"
    assert qp.Workspace(problem.replace(G=np.where(G < 0, np.nan, G))).solve().status is Status.INVALID_DATA
