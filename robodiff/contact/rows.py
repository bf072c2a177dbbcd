"""Contact points as rows of the QP, and its multipliers as impulses.

With a friction pyramid of directions d, each point has the rows  gap / dt + lift + (J_n + mu d'J_t) v >= 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.detection import Points
from robodiff.contact.joints import Rows
from robodiff.products import sum_of_products
from robodiff.vectors import cross, dot, rotate, scale, unit

# m/s. A heading shorter than this belongs to a contact that sticks, where the pyramid's turn does not matter.
_LEAST_HEADING = 1e-4


class Cones(NamedTuple):
    """K contacts, each in a frame of two tangents and then the normal."""

    frames: Array  # (K, 3, 3), a row per axis
    jacobians: Array  # (K, 3, nv), to the velocity of the second geom against the first
    friction: Array  # (K,)
    closing: Array  # (K,), the speed at which each may close
    valid: Array  # (K,)

    def velocities(self, v: Array) -> Array:
        """(K, 3)."""
        return dot(self.jacobians, v)


def make_cones(model: rigid.Model, frames: rigid.Frames, points: Points, closing: Array) -> Cones:
    normal, dtype = points.normal, closing.dtype
    # On floors and on walls alike, the tangents are steady.
    across = unit(cross(normal, jnp.where(abs(normal[:, 2:]) < 0.9, *np.eye(3, dtype=dtype)[[2, 1]])))
    axes = jnp.stack([across, cross(normal, across), normal], axis=1)
    moves = jnp.asarray(model.structure.moves[model.structure.geom_bodyid], dtype)
    signs = moves[points.geoms[:, 1]] - moves[points.geoms[:, 0]]
    velocities = frames.linear + cross(frames.angular, points.position[:, None] - frames.anchor)
    return Cones(
        axes, signs[:, None] * dot(axes[:, :, None], velocities[:, None]), points.friction, closing, points.valid
    )


def facing(heading: Array) -> Array:
    """(K, 2) of unit length, from the direction of each friction force in m/s, which may be zero."""
    square = dot(heading, heading)[:, None]
    heading = jnp.where(square > _LEAST_HEADING**2, heading, lax.stop_gradient(heading))
    return unit(jnp.where(square > 1e-20, heading, np.eye(2, dtype=heading.dtype)[0]))


def pyramid_edges(cones: Cones, first: Array, count: int) -> Array:
    """(K, count, 3) in each contact's frame. The first edge leans along `first`, (K, 2)."""
    angles = 2 * np.pi * np.arange(count) / count
    cosine, sine, zero = np.round([np.cos(angles), np.sin(angles), 0 * angles], 15)
    turns = np.array([[cosine, -sine], [sine, cosine], [zero, zero]], first.dtype).transpose(2, 0, 1)
    return rotate(turns, scale(cones.friction, first)[:, None]) + np.array([0, 0, 1], first.dtype)


def contact_rows(cones: Cones, edges: Array, lift: Array, variables: int, penalty: Array) -> Rows:
    matrix = sum_of_products(edges[..., None], cones.jacobians[:, None], -2).reshape(-1, cones.jacobians.shape[-1])
    lower = scale(-cones.closing - lift, jnp.ones(edges.shape[:2], lift.dtype))
    lower = jnp.where(cones.valid[:, None], lower, -jnp.inf).ravel()
    matrix = jnp.pad(matrix, ((0, 0), (0, variables - matrix.shape[1])))
    return Rows(matrix, lower, jnp.full_like(lower, jnp.inf), jnp.full_like(lower, penalty))
