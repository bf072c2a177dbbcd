"""Products of small vectors and matrices, one for each entry of the last axis.

With bodies along the last axis, a kernel runs on whole SIMD registers. `robodiff._common.vectors` has them first.
"""

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.xla.products import sum_of_products

# Tables of bilinear maps: result[i] is the sum of table[i, j, k] * a[j] * b[k].
CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1)
QUATERNION_PRODUCT = np.zeros((4, 4, 4))
QUATERNION_PRODUCT[0] = np.diag([1, -1, -1, -1])
QUATERNION_PRODUCT[1:, 0, 1:] = QUATERNION_PRODUCT[1:, 1:, 0] = np.eye(3)
QUATERNION_PRODUCT[1:, 1:, 1:] = CROSS
CONJUGATE = np.array([1, -1, -1, -1])
# From q and q to the matrix of v -> q v q*.
_ROTATION = np.einsum("iml,mkj,l->ijkl", QUATERNION_PRODUCT, QUATERNION_PRODUCT, CONJUGATE)[1:, 1:]


def bilinear(table: np.ndarray, a: Array, b: Array) -> Array:
    return apply(apply(table[..., None], b), a)


def cross(a: Array, b: Array) -> Array:
    return bilinear(CROSS, a, b)


def skew(vector: Array) -> Array:
    """The matrix of the cross product with a vector."""
    return apply(CROSS.swapaxes(1, 2)[..., None], vector)


def apply(matrix: Array, vector: Array) -> Array:
    return sum_of_products(matrix, vector, -2)


def compose(first: Array, second: Array) -> Array:
    return sum_of_products(first[:, :, None], second, 1)


def rotation_of(quaternion: Array) -> Array:
    """(3, 3, n) from (4, n) as w, x, y, z, of any length but zero."""
    return bilinear(_ROTATION, quaternion, quaternion / apply(quaternion, quaternion))


def bodies_last(array: Array, dtype: Array = None) -> Array:
    return jnp.moveaxis(jnp.asarray(array, dtype), 0, -1)


def bodies_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)
