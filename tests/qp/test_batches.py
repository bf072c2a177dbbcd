"""jit and vmap, in any order."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.random_problems import strictly_convex
from robodiff import qp
from robodiff.qp import Status
from tests.qp.helpers import assert_trees_close


def member(batch, index):
    return jax.tree.map(lambda array: array[index], batch)


@pytest.mark.parametrize("size", [1, 2, 5, 1003])
def test_a_batch_equals_its_members(size):
    batch = strictly_convex(np.random.default_rng(0), size, 6, 12)
    solution = jax.jit(jax.vmap(qp.solve))(batch)
    assert (solution.status == Status.SOLVED).all()
    for index in {0, size // 2, size - 1}:
        assert_allclose(solution.x[index], qp.solve(member(batch, index)).x, atol=1e-10)


def test_batch_axes_broadcast():
    batch = strictly_convex(np.random.default_rng(1), 3, 4, 6)
    qs = np.random.default_rng(2).normal(size=(5, 1, 4))
    problem = batch.replace(Q=batch.Q[0], q=qs)
    solution = qp.solve(problem)
    assert solution.x.shape == (5, 3, 4) and solution.status.shape == (5, 3)
    for i, j in np.ndindex(5, 3):
        single = qp.Problem(batch.Q[0], qs[i, 0], G=batch.G[j], h=batch.h[j])
        assert_allclose(solution.x[i, j], qp.solve(single).x, atol=1e-10)
    assert_allclose(qp.solve(problem, warm_start=solution).x, solution.x, atol=1e-10)
    assert qp.relax(problem, solution, 0.1).x.shape == (5, 3, 4)


@pytest.mark.parametrize(
    ("backend", "method"),
    [("native", qp.InteriorPoint()), ("native", qp.Proximal()), pytest.param("jax", None, marks=pytest.mark.slow)],
)
def test_bad_members_change_nothing_in_the_others(backend, method):
    good = strictly_convex(np.random.default_rng(3), 9, 4, 6).replace(lb=np.full((9, 4), -np.inf))
    bad = jax.tree.map(np.copy, good)
    bad.q[0, 0], bad.G[2, 0, 0], bad.Q[3], bad.lb[5] = np.inf, np.nan, -np.eye(4), 1e3
    bad.G[5, 0] = 1

    @jax.jit
    def run(batch):
        def loss(batch):
            solution = qp.solve(batch, method, backend=backend)
            return jnp.sum(solution.x**2), solution

        return jax.grad(loss, has_aux=True)(batch)

    expected, actual = run(good), run(bad)
    spoiled, others = np.array([0, 2, 3, 5]), np.array([1, 4, 6, 7, 8])
    assert list(actual[1].status[spoiled]) == [Status.INVALID_DATA] * 2 + [Status.NON_CONVEX, Status.PRIMAL_INFEASIBLE]
    jax.tree.map(assert_array_equal, member(actual, others), member(expected, others))
    assert not any(leaf.any() for leaf in jax.tree.leaves(member(actual[0], spoiled)))


@pytest.mark.parametrize("kappa", [0.0, 0.01])
def test_transformations_nest_in_any_order(kappa):
    batch = strictly_convex(np.random.default_rng(4), 6, 3, 5)
    shared = member(batch, 0)

    def x(q):
        return qp.solve(shared.replace(q=q), kappa=kappa).x

    expected = np.stack([jax.jacfwd(x)(q) for q in batch.q])
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(x)))(batch.q), expected, atol=1e-9)
    assert_allclose(
        jax.vmap(jax.vmap(jax.jacfwd(jax.jit(x))))(batch.q.reshape(2, 3, 3)).reshape(6, 3, 3), expected, atol=1e-9
    )
    assert_allclose(jax.grad(lambda qs: jax.vmap(x)(qs).sum())(batch.q), expected.sum(axis=1), atol=1e-9)
    assert_allclose(
        jax.grad(lambda qs: jax.lax.map(jax.checkpoint(x), qs).sum())(batch.q), expected.sum(axis=1), atol=1e-9
    )


def test_a_shared_matrix_gets_the_sum_of_its_gradients():
    batch = strictly_convex(np.random.default_rng(5), 6, 3, 5)
    gradient = jax.grad(lambda Q: jnp.sum(qp.solve(batch.replace(Q=Q)).x ** 2))
    assert_trees_close(gradient(batch.Q[0]), gradient(np.stack([batch.Q[0]] * 6)).sum(axis=0), 1e-9)


def test_a_warm_start_saves_iterations(backend):
    problem = member(strictly_convex(np.random.default_rng(6), 1, 10, 30), 0)
    moved = problem.replace(q=problem.q + 1e-3)
    cold, warm = qp.solve(moved, qp.Proximal()), qp.solve(moved, warm_start=qp.solve(problem), backend=backend)
    assert_allclose(warm.x, cold.x, atol=1e-9)
    assert warm.iterations <= 4 < cold.iterations


def test_smoothed_gradients_of_a_large_batch_in_jax_do_not_deadlock():
    program = """
import jax, numpy as np
from benchmarks.random_problems import strictly_convex
from robodiff import qp
batch = strictly_convex(np.random.default_rng(0), 256, 20, 40)
gradient = jax.jit(jax.grad(lambda p: qp.solve(p, kappa=1e-3, backend="jax").x.sum()))
assert all(np.isfinite(gradient(batch).q).all() for _ in range(3))
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


def test_an_accelerator_gets_plain_jax():
    problem = member(strictly_convex(np.random.default_rng(7), 1, 3, 5), 0)
    traced = jax.jit(jax.grad(lambda p: qp.solve(p, kappa=0.1).x.sum())).trace(problem)
    assert "robodiff_" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "robodiff_" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    program = """
import sys, jax, numpy as np
before = dict(jax.config.values)
from robodiff import mpc, qp
problem = qp.Problem(np.eye(2), [1, 1 + 1e-12], lb=[-0.5, -2])
single, double = qp.solve(problem), qp.Workspace(problem).solve()
assert single.x.dtype == np.float32 and single.status == 0 and abs(double.x[1] + 1 + 1e-12) < 1e-15
assert dict(jax.config.values) == before and not {"mujoco", "meshcat", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)
