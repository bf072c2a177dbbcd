import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff._common.xla import cholesky


@pytest.mark.parametrize(("n", "batch"), [(1, 16), (5, 19), (5, 3)])
def test_a_batch_matches_numpy_and_marks_its_indefinite_member(n, batch):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(batch, n, n)), rng.normal(size=(batch, n))
    matrix = root @ root.mT + 0.1 * np.eye(n)
    matrix[0, 0, 0] = -1

    def both(matrix, right):
        factor = cholesky.factor(matrix)
        return factor, cholesky.solve(factor, right)

    factor, x = jax.jit(jax.vmap(both))(matrix, right)
    assert np.isnan(factor[0, -1, -1])
    assert_allclose(factor[1:], np.linalg.cholesky(matrix[1:]), atol=1e-13)
    assert_allclose(np.einsum("bij,bj->bi", matrix, x)[1:], right[1:], atol=1e-12)
