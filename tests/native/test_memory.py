"""Sizes and schedules at which a kernel could read or write out of bounds. `make sanitize` runs these too."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import sparse

from benchmarks.accuracy import worst_residual
from benchmarks.random_problems import strictly_convex, with_known_optimum
from robodiff import mpc, qp


def stacked(problems):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *problems)


@jax.jit
def solution_and_slope(problem, scale):
    return jax.jvp(lambda t: qp.solve(problem.replace(q=t * problem.q), backend="native").x, (scale,), (1.0,))


# Each n up to 16 has routines of its own. Beyond, 17 to 29 leave ragged blocks, and 97 is too large for lanes.
@pytest.mark.parametrize("n", [*range(1, 18), 23, 29, 97])
def test_every_size_solves_and_differentiates(n):
    rng = np.random.default_rng(n)
    problems, xs = zip(*(with_known_optimum(rng, n, n // 4, 2 * n + 3) for _ in range(2 + n % 6)), strict=True)
    batch = stacked(problems)
    x, slope = solution_and_slope(batch, 1.0)
    np.testing.assert_allclose(x, xs, atol=1e-9)
    ahead, behind = (solution_and_slope(batch, 1 + step)[0] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


def with_empty_blocks():
    Q, q, no_rows, no_limits = np.diag([1.0, 2, 3]), np.ones(3), np.zeros((0, 3)), np.zeros(0)
    yield qp.Problem(Q, q)
    yield qp.Problem(Q, q, A=no_rows, b=no_limits, G=no_rows, h=no_limits, lb=np.zeros(3))
    yield qp.Problem(Q, q, A=np.ones((1, 3)), b=np.ones(1), G=no_rows, h=no_limits)


@pytest.mark.parametrize("method", [qp.InteriorPoint(), qp.Proximal()], ids=["interior point", "proximal"])
@pytest.mark.parametrize("problem", list(with_empty_blocks()), ids=["no rows", "bounds alone", "an equality alone"])
def test_empty_blocks(problem, method):
    for recover in (None, qp.ClosestFeasible(), qp.Elastic(100.0)):
        for form in (problem, problem.replace(Q=sparse.csc_array(problem.Q))):
            assert worst_residual(problem, qp.Workspace(form, method, recover=recover).solve()) < 1e-8
    batch = qp.solve(stacked([problem] * 3), method, backend="native")
    assert worst_residual(problem, jax.tree.map(lambda array: array[2], batch)) < 1e-8


def test_an_empty_batch():
    assert qp.solve(qp.Problem(np.eye(2), np.zeros((0, 2)), lb=0), backend="native").x.shape == (0, 2)


def test_threads_do_not_disturb_each_other():
    @jax.jit
    def smoothed_gradient(problem):
        return jax.grad(lambda q: (qp.solve(problem.replace(q=q), kappa=1e-3, backend="native").x ** 2).sum())(
            problem.q
        )

    A, B = mpc.discretize([[0, 1], [0, 0]], [0, 1], dt=0.1)
    cart = mpc.Problem(A, B, Q=1.0, R=0.1, horizon=13, u_min=-1, u_max=1, x_max=[0.5, np.inf])

    def work(seed):
        rng = np.random.default_rng(seed)
        gradient = smoothed_gradient(strictly_convex(rng, 203, 5, 11))  # enough to be spread over XLA's threads
        problem, _ = with_known_optimum(rng, 71, 9, 130)  # enough to release the GIL
        forms = problem, problem.replace(Q=sparse.csc_array(problem.Q))
        inputs = [mpc.Controller(cart, solver=name).step([seed, 0.0]).u for name in ("condensed", "stagewise")]
        return np.concatenate([np.ravel(gradient), *(qp.Workspace(form).solve().x for form in forms), *inputs])

    alone = [work(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(work, [0, 1, 2, 3] * 3)), alone * 3)
