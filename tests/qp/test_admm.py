"""What ADMM has beyond the suite that all methods share."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy import worst_residual
from benchmarks.random_problems import with_known_optimum
from robodiff import qp
from robodiff.qp import Status
from robodiff.qp.methods.pencil import equilibrate_and_diagonalise
from robodiff.qp.standard_form import stack

PLAIN = qp.ADMM(polish=False)
N, M = 6, 9


def two_sided(seed):
    rng = np.random.default_rng(seed)
    root, G = rng.normal(size=(2, M, N))
    lower, upper = rng.uniform(-1, 0, M), rng.uniform(0, 1, M)
    return qp.Problem(root.T @ root + 0.01 * np.eye(N), 5 * rng.normal(size=N), G=G, h=upper, h_lower=lower)


def iterations(method):
    """The total over some problems."""
    solutions = [qp.solve(two_sided(seed), method) for seed in range(10)]
    return sum(int(solution.iterations) for solution in solutions)


def test_it_converges_without_polishing():
    for seed in range(10):
        problem = two_sided(seed)
        solution = jax.device_get(qp.solve(problem, PLAIN))
        assert solution.status == Status.SOLVED and worst_residual(problem, solution) < 1e-7


def test_the_pencil_solves_for_any_step():
    stacked = stack(with_known_optimum(np.random.default_rng(0), 10, 3, 16, rank=4, decades=2)[0])
    problem, pencil = jax.device_get(jax.jit(equilibrate_and_diagonalise)(stacked))
    Q, R = problem.data.Q, np.vstack([problem.data.C, np.eye(10)])
    for rho in (1e-4, 1, 1e4):
        inverse = pencil.basis / (pencil.curvature + rho * pencil.stiffness) @ pencil.basis.T
        assert_allclose(inverse @ (Q + rho * R.T @ R), np.eye(10), atol=1e-6)


@pytest.mark.slow
def test_a_batch_that_shares_its_matrices_is_factored_once():
    problem = two_sided(0)

    def factorizations(**batched):
        batch = problem.replace(**{name: np.stack([array] * 7) for name, array in batched.items()})
        program = jax.jit(lambda batch: qp.solve(batch, PLAIN)).lower(batch).compile().as_text()
        return sorted(re.findall(r"= \(f64\[([\d,]+)\].*lapack_d(potrf|syevd|getrf|geqrf|gesdd)_ffi", program))

    # All but one of the Cholesky factors are the convexity test that every method runs.
    shared = [(f"2,{N},{N}", "potrf"), (f"{N},{N}", "potrf"), (f"{N},{N}", "potrf"), (f"{N},{N}", "syevd")]
    assert factorizations(q=problem.q, h=problem.h, h_lower=problem.h_lower) == shared
    assert [shape[:2] for shape, _ in factorizations(Q=problem.Q)] == ["7,"] * 4


def test_members_that_share_a_factorization_stay_independent():
    problem = two_sided(0)
    q = problem.q * np.array([1, 1e-3, 1e3, np.nan, 1])[:, None]
    lower, upper = np.tile(problem.h_lower, (5, 1)), np.tile(problem.h, (5, 1))
    lower[4], upper[4] = 10, 11
    solution = qp.solve(problem.replace(q=q, h=upper, h_lower=lower), PLAIN)
    assert list(solution.status) == [Status.SOLVED] * 3 + [Status.INVALID_DATA, Status.PRIMAL_INFEASIBLE]
    for k in range(3):
        alone = qp.solve(problem.replace(q=q[k]), PLAIN)
        assert solution.iterations[k] == alone.iterations
        assert_allclose(solution.x[k], alone.x, atol=1e-12)


def test_a_warm_start_saves_iterations():
    problem = two_sided(0)
    first, moved = qp.solve(problem, PLAIN), problem.replace(q=problem.q + 1e-5)
    assert qp.solve(problem, PLAIN, warm_start=first).iterations == 0
    cold, warm = qp.solve(moved, PLAIN), qp.solve(moved, PLAIN, warm_start=first)
    assert warm.status == Status.SOLVED and warm.iterations < cold.iterations
    assert_allclose(warm.x, cold.x, atol=1e-8)


@pytest.mark.slow
def test_adapting_mends_a_poor_step():
    fixed, adapted = (iterations(qp.ADMM(polish=False, rho=1e-3, adaptive=choice)) for choice in (False, True))
    assert 10 * adapted < fixed


def test_over_relaxing_saves_iterations():
    assert iterations(PLAIN) < iterations(qp.ADMM(polish=False, alpha=1))


def test_max_iter_is_kept_to_the_iteration():
    solution = qp.solve(two_sided(0), PLAIN, max_iter=27)
    assert solution.status == Status.MAX_ITER and solution.iterations == 27


@pytest.mark.parametrize("option", [{"rho": 0}, {"rho": np.inf}, {"rho": "1"}, {"alpha": 2}, {"alpha": np.nan}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        qp.ADMM(**option)


def fixed_point_gradients(problem, x, y, loss_gradient, rho):
    """Butler's backward pass (SCQPTH, equations 15 to 22), through the fixed point v = F(v) = A x + y / rho."""
    Q, A, identity = problem.Q, problem.G, np.eye(M)
    v = A @ x + y / rho
    inside = (problem.h_lower < v) & (v < problem.h)
    projection, inverse = np.diag(inside * 1.0), np.linalg.inv(Q + rho * A.T @ A)
    dF_dv = rho * A @ inverse @ A.T @ (2 * projection - identity) + identity - projection
    dx_dv = np.linalg.solve(A.T @ A, A.T @ projection)
    dx = -inverse @ A.T @ np.linalg.solve((identity - dF_dv).T, dx_dv.T @ loss_gradient)
    # The paper inverts all of A' here. With more rows than variables that would spread dy over the slack rows.
    dy = np.linalg.pinv(A.T * ~inside) @ (-loss_gradient - Q @ dx)
    # Raising a limit acts as lowering its row, hence a minus sign that the paper's equation 22 lacks.
    dh, dh_lower = -dy * (y > 0), -dy * (y < 0)
    dQ = (np.outer(dx, x) + np.outer(x, dx)) / 2
    return qp.Problem(dQ, dx, G=np.outer(dy, x) + np.outer(y, dx), h=dh, h_lower=dh_lower)


def test_gradients_equal_those_of_the_fixed_point():
    weights = np.random.default_rng(0).normal(size=N)

    @jax.jit
    def differentiate(problem):
        def loss(problem):
            solution = qp.solve(problem, PLAIN)
            return weights @ solution.x, solution

        return jax.grad(loss, has_aux=True)(problem)

    for seed in range(5):
        problem = two_sided(seed)
        gradient, solution = jax.device_get(differentiate(problem))
        assert 0 < np.count_nonzero(solution.z) < N
        assert_array_equal(gradient.h != 0, solution.z > 0)
        for rho in (0.1, 10):
            expected = fixed_point_gradients(problem, solution.x, solution.z, weights, rho)
            jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), gradient, expected)
