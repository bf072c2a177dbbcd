"""Quaternions (n, 4) as w, x, y, z, with derivatives of every order at zero rotation."""

import jax.numpy as jnp

from robodiff._common.arrays import Array
from robodiff.rigid.algebra import CONJUGATE, QUATERNION_PRODUCT, apply, bilinear

# Below this square of an angle, the series here are exact to rounding and the closed forms' derivatives are not.
_SMALL = 1e-4


def multiply(a: Array, b: Array) -> Array:
    return bilinear(QUATERNION_PRODUCT, a.T, b.T).T


def unit(quaternion: Array) -> Array:
    return quaternion / jnp.sqrt(_square(quaternion))[..., None]


def _square(vector: Array) -> Array:
    return apply(vector.T, vector.T)


def exponential(rotation_vector: Array) -> Array:
    square = _square(rotation_vector)[..., None] / 4
    is_small = square < _SMALL
    half = jnp.sqrt(jnp.where(is_small, 1, square))
    cosine = jnp.where(is_small, 1 - square * (1 / 2 - square * (1 / 24 - square / 720)), jnp.cos(half))
    sinc = jnp.where(is_small, 1 - square * (1 / 6 - square * (1 / 120 - square / 5040)), jnp.sin(half) / half)
    return jnp.concatenate([cosine, sinc / 2 * rotation_vector], axis=-1)


def rotation_between(start: Array, end: Array) -> Array:
    """The shortest rotation vector from one orientation to another, in the axes of either."""
    relative = multiply(start * CONJUGATE.astype(start.dtype), end)
    relative = jnp.where(relative[..., :1] < 0, -relative, relative)
    w, axis = relative[..., 0], relative[..., 1:]
    square = _square(axis)
    is_small = square < _SMALL * w * w
    sine, cosine = jnp.sqrt(jnp.where(is_small, 1, square)), jnp.where(is_small, w, 1)
    t = square / cosine**2
    series = (1 - t * (1 / 3 - t * (1 / 5 - t / 7))) / cosine
    return 2 * jnp.where(is_small, series, jnp.arctan2(sine, w) / sine)[..., None] * axis


def from_rotation(matrix: Array) -> Array:
    """(..., 4) from (..., 3, 3). Its largest entry is positive."""
    trace = jnp.trace(matrix, axis1=-2, axis2=-1)[..., None]
    twist = (matrix - matrix.mT)[..., (2, 0, 1), (1, 2, 0)]
    lower = matrix + matrix.mT + (1 - trace[..., None]) * jnp.eye(3, dtype=matrix.dtype)
    # This is 4 q q'. Its row with the largest diagonal entry has the most digits.
    top = jnp.concatenate([1 + trace, twist], axis=-1)[..., None, :]
    outer = jnp.concatenate([top, jnp.concatenate([twist[..., None], lower], axis=-1)], axis=-2)
    is_best = jnp.arange(4) == jnp.argmax(jnp.diagonal(outer, axis1=-2, axis2=-1), axis=-1, keepdims=True)
    row = jnp.where(is_best[..., None], outer, 0).sum(axis=-2)
    return row / jnp.linalg.norm(row, axis=-1, keepdims=True)
