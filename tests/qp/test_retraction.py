"""What the implicit interior-point method has beyond the suite that all methods share."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.random_problems import with_known_optimum
from robodiff import qp
from robodiff.qp import Status
from robodiff.qp.methods.barrier import retract


def single(seed, **options):
    problem, x = with_known_optimum(np.random.default_rng(seed), 10, 3, 16, **options)
    return jax.tree.map(np.float32, problem), x


def test_the_retraction_keeps_its_digits_in_float32():
    v, kappa = np.float32([-1e20, -1e4, -1e-6, 0, 1e-6, 1e4, 1e20]), np.float32(1e-10)
    s, z = jax.device_get(jax.jit(retract)(v, kappa))
    assert (s > 0).all() and (z > 0).all()
    assert_allclose(s * z, kappa, rtol=1e-6)
    assert_allclose(z - s, v, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("method", [qp.Retraction(), qp.ADMM()], ids=["Retraction", "ADMM"])
def test_an_accelerator_gets_float32_at_full_precision(method):
    traced = jax.jit(lambda problem: qp.solve(problem, method)).trace(single(0)[0])
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    # In 64-bit mode Python's own constants are float64 until they are converted, but nothing is computed from them.
    assert set(re.findall(r"stablehlo\.(\w+).*xf64>", program)) <= {"broadcast_in_dim", "select", "convert"}
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_float32_converges_without_polishing():
    for seed in range(30):
        problem, x = single(seed, decades=2)
        solution = qp.solve(problem, qp.Retraction(polish=False))
        assert solution.status == Status.SOLVED and solution.iterations <= 20, seed
        scale = np.sqrt(np.diag(problem.Q))
        assert np.linalg.norm(scale * (solution.x - x)) < 1e-2 * np.linalg.norm(scale * x), seed


@pytest.mark.parametrize("method", [qp.Retraction(), qp.ADMM()], ids=["Retraction", "ADMM"])
def test_there_is_no_kernel(method):
    with pytest.raises(ValueError, match="JAX"):
        qp.solve(single(0)[0], method, backend="native")
    with pytest.raises(ValueError, match="JAX"):
        qp.Workspace(single(0)[0], method)
