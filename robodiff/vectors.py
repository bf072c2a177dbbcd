"""Short vectors, and rotations, along the last axes of JAX arrays.

No matrix product is used: a batch of tiny ones is many times slower than sums that XLA fuses with their neighbours, and
accelerators may round their factors.
"""

import jax.numpy as jnp

from robodiff.arrays import Array
from robodiff.products import sum_of_products


def dot(a: Array, b: Array) -> Array:
    return sum_of_products(a, jnp.asarray(b, jnp.result_type(a, b)), -1)


def cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[..., j] * b[..., k] - a[..., k] * b[..., j] for j, k in ((1, 2), (2, 0), (0, 1))], axis=-1)


def length(vector: Array) -> Array:
    """Its derivative at zero is zero."""
    square = dot(vector, vector)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def unit(vector: Array) -> Array:
    """Zero stays zero."""
    square = dot(vector, vector)
    return vector / jnp.sqrt(jnp.where(square == 0, 1, square))[..., None]


def rotate(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :])


def rotate_back(matrix: Array, vector: Array) -> Array:
    return rotate(matrix.mT, vector)


def compose(first: Array, second: Array) -> Array:
    """The matrix product."""
    return dot(first[..., :, None, :], second.mT[..., None, :, :])


def rotation_matrix(quaternion: Array) -> Array:
    """(..., 3, 3) from (..., 4) as w, x, y, z, of any length but zero."""
    w, x, y, z = (quaternion[..., i] for i in range(4))
    s = 2 / dot(quaternion, quaternion)
    rows = (
        (1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)),
        (s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)),
        (s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)),
    )
    return jnp.stack([entry for row in rows for entry in row], axis=-1).reshape(*s.shape, 3, 3)


def clip(values: Array, low: Array, high: Array) -> Array:
    """JAX's own finds its derivative by testing the input and the result for equality. XLA may compute the input twice,
    with different rounding, and the derivative is then silently zero. The same goes for max and min."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))
