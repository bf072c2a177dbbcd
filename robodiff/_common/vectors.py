"""Short vectors, and rotations, along the last axes of JAX arrays.

No matrix product is used: a batch of tiny ones is many times slower than sums that XLA fuses with their neighbours, and
accelerators may round their factors.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.xla.products import sum_of_products

# A vector as one array per axis. In tables over many features, XLA makes SIMD loops only of this form.
Parts = list[Array]

# The cosine from which a direction is too near the vertical for a steady cross product with it.
NEARLY_VERTICAL = 0.9


def parts_of(vectors: Array) -> Parts:
    return [vectors[..., k] for k in range(vectors.shape[-1])]


def parts_dot(first: Parts, second: Parts) -> Array:
    return functools.reduce(operator.add, map(operator.mul, first, second))


def dot(a: Array, b: Array) -> Array:
    return sum_of_products(a, jnp.asarray(b, jnp.result_type(a, b)), -1)


def scale(factor: Array, vector: Array) -> Array:
    """factor[..., None] * vector, with a quicker gradient in the factor."""
    return dot(factor[..., None, None], vector[..., None])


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


def tangent_to(normal: Array) -> Array:
    """A unit vector square to a unit normal, (..., 3), which turns steadily with it on floors and on walls alike."""
    return unit(
        cross(normal, jnp.where(abs(normal[..., 2:]) < NEARLY_VERTICAL, *np.eye(3, dtype=normal.dtype)[[2, 1]]))
    )


def rotate(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[..., None, :])


def rotate_back(matrix: Array, vector: Array) -> Array:
    return sum_of_products(matrix, jnp.asarray(vector, jnp.result_type(matrix, vector))[..., None], -2)


def compose(first: Array, second: Array) -> Array:
    """The matrix product."""
    return dot(first[..., :, None, :], second.mT[..., None, :, :])


def inverse(matrix: Array) -> Array:
    """Of (..., 3, 3), by cofactors."""
    cofactors = cross(jnp.roll(matrix, -1, axis=-2), jnp.roll(matrix, -2, axis=-2))
    return cofactors.mT / dot(matrix[..., 0, :], cofactors[..., 0, :])[..., None, None]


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


def least(values: Array, axis: int) -> Array:
    """values.min(axis), without a derivative. XLA hands that to a library that is slow over a few entries."""
    return lax.reduce(values, np.array(np.inf, values.dtype), lambda x, y: jnp.where(y < x, y, x), [axis])


def clip(values: Array, low: Array, high: Array) -> Array:
    """JAX's own finds its derivative by testing the input and the result for equality. XLA may compute the input twice,
    with different rounding, and the derivative is then silently zero. The same goes for max and min."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))
