"""Where two boxes meet, once the gap along their normal is closed. Radii are left out.

Each corner of the patch that they then share lies on an edge of one of the two faces that face each other. So those
edges are clipped to the other box, and the middles of what is left are averaged.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.vectors import dot, least, parts_of, rotate, rotate_back
from robodiff.collision.placement import Pair
from robodiff.collision.separation import Separation

_ROUNDINGS = 8  # of the lengths at hand, by which placing a point in the other box's frame can miss
# By dimension, the edges round the face x = 1 of a unit box: their middles, and the way from there to an end.
_EDGES = {
    2: [[[1, 0]], [[0, 1]]],
    3: [[[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]], [[0, 0, 1], [0, 0, 1], [0, 1, 0], [0, 1, 0]]],
}


def closest_points(pair: Pair, separation: Separation) -> tuple[Array, Array]:
    """(d,) each, in its own box's frame. They are not for differentiating."""
    (a, b, rotation, position), (gap, normal, _) = pair, separation
    origin_b = position - gap * normal
    origin_a = -rotate_back(rotation, origin_b)
    rounding = _ROUNDINGS * jnp.finfo(gap.dtype).eps * (pair.size + abs(gap))

    # Each box's edges are in the other's frame.
    edges_a = rotate_back(rotation, _facing_edges(a.half_size, normal))
    edges_b = rotate(rotation, _facing_edges(b.half_size, -rotate_back(rotation, normal)))
    miss_a, ends_a = _clip(edges_a[0] + origin_a, edges_a[1], b.half_size, rounding)
    miss_b, ends_b = _clip(edges_b[0] + origin_b, edges_b[1], a.half_size, rounding)
    # Rounding may leave the boxes just apart, so the edges that come nearest count as touching.
    allowed = least(jnp.minimum(miss_a, miss_b), 0) + 1

    def sum_middles(edges: Array, origin: Array, miss: Array, ends: Array) -> tuple[Array, Array]:
        touches = (miss <= allowed).astype(miss.dtype)
        # XLA computes a quotient once, and anything cheaper again for each use.
        along, count = ends / jnp.where(touches, 2, jnp.inf), dot(touches, touches)
        return count * origin + rotate_back(edges[0], touches) + rotate_back(edges[1], along), count

    in_b, count_a = sum_middles(edges_a, origin_a, miss_a, ends_a)
    in_a, count_b = sum_middles(edges_b, origin_b, miss_b, ends_b)
    point = (in_a + rotate(rotation, in_b) + count_a * origin_b) / (count_a + count_b)
    return point, rotate_back(rotation, point) + origin_a


def _facing_edges(half_size: Array, direction: Array) -> Array:
    """(2, E, d), as in `_EDGES`, for the face that looks most nearly along a direction."""
    sizes, table = abs(direction), np.array(_EDGES[len(direction)], direction.dtype)
    edges: Array = table
    for axis in range(1, len(direction)):
        edges = jnp.where(sizes[axis] > functools.reduce(jnp.maximum, sizes[:axis]), np.roll(table, axis, -1), edges)
    return edges * jnp.where(direction < 0, -half_size, half_size)


def _clip(middles: Array, reaches: Array, half_size: Array, rounding: Array) -> tuple[Array, Array]:
    """By how many roundings a box must grow to touch each edge, and the sum of the ends of the stretch that then lies
    in it. An edge runs from -1 to 1."""
    slopes = abs(reaches) + jnp.finfo(reaches.dtype).eps * rounding  # never zero
    middle, reach, slope, half = map(parts_of, (middles, reaches, slopes, half_size))
    # The gaps along the separating axes of a segment and a box, in units of growth.
    gaps = [abs(m) - s - h for m, s, h in zip(middle, slope, half, strict=True)]
    for i, j in itertools.combinations(range(len(half)), 2):
        across = abs(middle[i] * reach[j] - middle[j] * reach[i]) - half[i] * slope[j] - half[j] * slope[i]
        gaps.append(across / (slope[i] + slope[j]))
    miss = functools.reduce(jnp.maximum, gaps) / rounding

    first, last = -jnp.ones_like(miss), jnp.ones_like(miss)
    for m, r, s, h in zip(middle, reach, slope, half, strict=True):
        ahead, room = jnp.where(r < 0, m, -m), h + (miss + 1) * rounding
        first, last = jnp.maximum(first, (ahead - room) / s), jnp.minimum(last, (ahead + room) / s)
    return miss, first + last
