"""Contacts with the ground that no pair of polytopes gives, on the JAX back end. All are in the ground's frame."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import collision
from robodiff._common.arrays import Array
from robodiff._common.vectors import length, rotate, unit

# As in native/src/collision/curved.hpp and patch.cpp.
_LEVEL, _CAP_COSINE = 1e-4, 0.7
MOST_POINTS = 4


def curved_on_plane(is_cylinder: Array, stretch: Array, rotation: Array, position: Array) -> collision.Contacts:
    """An ellipsoid's lowest point; or a cylinder's, with three more round its lower rim or one across its side."""
    up, down = np.array([0, 0, 1], position.dtype), -rotation[2]
    is_tilted = length(down[:2]) >= _LEVEL
    x, y = jnp.where(is_tilted, unit(down[:2]), np.array([1, 0], position.dtype))
    z, on_cap = jnp.where(down[2] > 0, 1, -1).astype(x.dtype), abs(down[2]) >= _CAP_COSINE
    opposite = jnp.where(on_cap, jnp.stack([-x, -y, z]), jnp.stack([x, y, -z]))
    rim = jnp.stack([jnp.stack([x, y, z]), opposite, jnp.stack([-y, x, z]), jnp.stack([y, -x, z])])
    points = position + rotate(rotation, stretch * jnp.where(is_cylinder, rim, unit(stretch * down)))
    count = jnp.where(is_cylinder, jnp.where(on_cap, 4, 2), 1)
    return collision.Contacts(points[:, 2], points * (1 - up / 2), jnp.asarray(up), jnp.arange(MOST_POINTS) < count)


def on_terrain(
    size: Array, shape: Array, heights: Array, corners: Array, count: Array, radius: Array, most: int
) -> collision.Contacts:
    """Balls at the first `count` corners (V, 3), each against the plane of the triangle under it. The lowest are kept.

    `size` is the field's half-extent along x and y, and `shape` the rows and columns of `heights` that it fills. Each
    contact has a normal of its own.
    """
    squares = (shape[::-1] - 1).astype(size.dtype)
    pitch = 2 * size / squares

    def triangle_under(points: Array) -> tuple[Array, Array, Array]:
        place = lax.stop_gradient((points[:, :2] + size) / pitch)
        first = jnp.clip(jnp.floor(place), 0, squares - 1)
        (column, row), is_upper = first.astype(int).T, jnp.less(*(place - first).T)
        low, high, third = (
            heights[row, column],
            heights[row + 1, column + 1],
            heights[row + is_upper, column + ~is_upper],
        )
        slopes = (
            jnp.where(is_upper[:, None], jnp.c_[high - third, third - low], jnp.c_[third - low, high - third]) / pitch
        )
        is_inside = jnp.all((place >= 0) & (place <= squares), axis=1)
        return jnp.c_[first * pitch - size, low], unit(jnp.c_[-slopes, jnp.ones_like(low)]), is_inside

    # On a slope a ball does not touch under its centre.
    origin, normal, is_inside = triangle_under(corners - radius * triangle_under(corners)[1])
    distance, valid = ((corners - origin) * normal).sum(axis=1) - radius, is_inside & (jnp.arange(len(corners)) < count)
    found = collision.Contacts(distance, corners - (radius + distance / 2)[:, None] * normal, normal, valid)
    lowest = jnp.argsort(jnp.where(valid, lax.stop_gradient(distance), jnp.inf))[:most]
    return collision.Contacts(*(array[lowest] for array in found))
