"""Quaternions as w, x, y, z along the last axis, with derivatives of every order at zero rotation."""

import jax.numpy as jnp
import numpy as np

from robodiff.arrays import Array
from robodiff.vectors import cross, dot

IDENTITY = np.array([1.0, 0, 0, 0])
# Below this square of an angle, the series here are exact to rounding and the closed forms' derivatives are not.
_SMALL = 1e-4


def multiply(a: Array, b: Array) -> Array:
    (aw, ax, ay, az), (bw, bx, by, bz) = ([q[..., i] for i in range(4)] for q in (a, b))
    entries = (
        aw * bw - ax * bx - ay * by - az * bz,
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by + ay * bw + az * bx - ax * bz,
        aw * bz + az * bw + ax * by - ay * bx,
    )
    return jnp.stack(entries, axis=-1)


def turn(quaternion: Array, vector: Array) -> Array:
    """Rotates a vector. The quaternion may have any length but zero."""
    w, axis = quaternion[..., :1], quaternion[..., 1:]
    return vector + 2 / dot(quaternion, quaternion)[..., None] * cross(axis, cross(axis, vector) + w * vector)


def exponential(rotation_vector: Array) -> Array:
    square = dot(rotation_vector, rotation_vector)[..., None] / 4
    is_small = square < _SMALL
    half = jnp.sqrt(jnp.where(is_small, 1, square))
    cosine = jnp.where(is_small, 1 - square * (1 / 2 - square * (1 / 24 - square / 720)), jnp.cos(half))
    sinc = jnp.where(is_small, 1 - square * (1 / 6 - square * (1 / 120 - square / 5040)), jnp.sin(half) / half)
    return jnp.concatenate([cosine, sinc / 2 * rotation_vector], axis=-1)


def rotation_between(start: Array, end: Array) -> Array:
    """The shortest rotation vector from one orientation to another, in the axes of either."""
    relative = multiply(start * jnp.array([1, -1, -1, -1], start.dtype), end)
    relative = jnp.where(relative[..., :1] < 0, -relative, relative)
    w, axis = relative[..., 0], relative[..., 1:]
    square = dot(axis, axis)
    is_small = square < _SMALL * w * w
    sine, cosine = jnp.sqrt(jnp.where(is_small, 1, square)), jnp.where(is_small, w, 1)
    t = square / cosine**2
    series = (1 - t * (1 / 3 - t * (1 / 5 - t / 7))) / cosine
    return 2 * jnp.where(is_small, series, jnp.arctan2(sine, w) / sine)[..., None] * axis
