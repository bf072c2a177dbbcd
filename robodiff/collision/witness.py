"""The search in plain JAX, for accelerators and for the plane. Radii are left out.

Separating axes give the normal. The closest points then come from clipping, or from the QP of Tracy and Manchester,
"On the Differentiability of the Primal-Dual Interior-Point Method": minimise |p_b - p_a|^2 / 2 with each point in its
polytope.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import qp
from robodiff._common.arrays import Array
from robodiff._common.vectors import dot, length, rotate, rotate_back, unit
from robodiff.collision.box_witness import closest_points
from robodiff.collision.features import unit_corners
from robodiff.collision.kernels import Found
from robodiff.collision.members import NEARBY_FACES, Member
from robodiff.collision.placement import Pair, make_pair
from robodiff.collision.separation import Separation, separate
from robodiff.collision.shapes import Box, HalfSpace, Shape
from robodiff.pose import Pose

# How far apart the shapes are held for the QP, as a share of their size.
_APART = 0.5
# Vertices that are within so many roundings of the size of each other along the normal are level.
_LEVEL_ROUNDINGS = 32
# If the level parts of two polygons miss each other, that tolerance grows by these factors.
_WIDENINGS = (1, 1e2, 1e4, 1e6)

Points = tuple[Array, Array]  # (d,) each, in its own shape's frame


def search(backend: str, with_faces: bool, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> Found:
    """If one is a half-space, it is a."""
    refuse_curved(a, b)
    pair = make_pair(a.whole(), pose_a, b.whole(), pose_b)
    separation = separate(pair)
    gap, normal, _ = separation
    (on_a, on_b), status = _closest_points(pair, separation, backend)
    # Meeting half-way keeps the two points in line with the normal, whatever the solve's tolerance left.
    middle = (on_a + pair.from_b(on_b)) / 2
    arms = jnp.stack([middle - gap / 2 * normal, middle + gap / 2 * normal - pair.position])
    sides = (a, on_a, normal), (b, on_b, -rotate_back(pair.rotation, normal))
    corners = jnp.stack([_corners(*side, pair.size + abs(gap)) for side in sides])
    faces = jnp.stack([_nearby_faces(member, point, with_faces) for member, point, _ in sides])
    status = jnp.where(jnp.isfinite(arms).all(), status, qp.Status.INVALID_DATA).astype(np.int32)
    return Found(gap, rotate(pose_a.rotation, normal), rotate(pose_a.rotation, arms), corners, status, faces)


def refuse_curved(*members: Member) -> None:
    if any(member.may_be_curved for member in members):
        raise ValueError(
            "cylinders and ellipsoids need the kernels, on a CPU: for backend='jax' or an accelerator, make them with "
            "Polytope.from_vertices"
        )


def _closest_points(pair: Pair, separation: Separation, backend: str) -> tuple[Points, Array]:
    if isinstance(pair.a, Box) and isinstance(pair.b, Box):
        return closest_points(pair, separation), qp.Status.SOLVED
    if len(pair.position) == 2:
        return _in_the_plane(pair, separation), qp.Status.SOLVED
    # Moving b along the normal leaves the closest points where they are in each shape. So b is moved well clear, and
    # shapes that overlap, touch or lie far apart all give a QP that is easy to solve.
    apart = pair._replace(position=pair.position + (_APART * pair.size - separation.gap) * separation.normal)
    solution = qp.solve(_problem(apart), backend=backend)
    a, b = (origin + pair.size * x for origin, x in zip(_origins(apart), jnp.split(solution.x, 2), strict=True))
    return (a, b), solution.status


def _in_the_plane(pair: Pair, separation: Separation) -> Points:
    """The middle of the interval that the farthest parts of the two polygons share."""
    gap, normal, _ = separation
    along = jnp.stack([-normal[1], normal[0]])
    rounding = _LEVEL_ROUNDINGS * jnp.finfo(gap.dtype).eps * (pair.size + abs(gap))
    tolerances = rounding * np.array(_WIDENINGS, gap.dtype)

    def interval(vertices: Array, outward: Array) -> tuple[Array, Array, Array]:
        heights, places = dot(vertices, outward), dot(vertices, along)
        is_level = heights >= heights.max() - tolerances[:, None]
        return heights.max(), jnp.where(is_level, places, jnp.inf).min(1), jnp.where(is_level, places, -jnp.inf).max(1)

    top, low, high = interval(pair.from_b(pair.b.vertices), -normal)
    if not isinstance(pair.a, HalfSpace):
        _, own_low, own_high = interval(pair.a.vertices, normal)
        low, high = jnp.maximum(low, own_low), jnp.minimum(high, own_high)
    first = jnp.argmax((low <= high + tolerances).at[-1].set(True))
    on_b = (low + high)[first] / 2 * along - top * normal
    return on_b - gap * normal, rotate_back(pair.rotation, on_b - pair.position)


def _origins(pair: Pair) -> Points:
    """The QP's variables are measured from these points, in units of the pair's size."""
    a, in_b = pair.a, jnp.asarray(pair.b.centre, pair.position.dtype)
    if not isinstance(a, HalfSpace):
        return jnp.asarray(a.centre, in_b.dtype), in_b
    above = pair.from_b(in_b)
    return above - (dot(a.normal, above) - a.offset) * a.normal, in_b


def _problem(pair: Pair) -> qp.Problem:
    origins, eye = _origins(pair), jnp.eye(3, dtype=pair.position.dtype)
    Q, q = closest_point_cost(pair.rotation, (pair.from_b(origins[1]) - origins[0]) / pair.size)

    def rows(shape: Shape, origin: Array) -> tuple[Array, Array, Array]:
        if isinstance(shape, Box):
            return eye, -shape.half_size / pair.size, shape.half_size / pair.size
        upper = (shape.offsets - dot(shape.normals, origin)) / pair.size
        # A sphere or capsule in a mixed batch has faces with nothing between them, which a barrier cannot take.
        return shape.normals, jnp.where((upper == 0) & (shape.radius is not None), 0, -jnp.inf).astype(q.dtype), upper

    G, lower, upper = zip(*map(rows, pair[:2], origins), strict=True)
    return qp.Problem(Q, q, G=jax.scipy.linalg.block_diag(*G), h=jnp.concatenate(upper), h_lower=jnp.concatenate(lower))


def closest_point_cost(rotation: Array, between: Array) -> tuple[Array, Array]:
    """Q and q of |between + rotation x_b - x_a|^2 / 2."""
    eye = jnp.eye(len(between), dtype=between.dtype)
    return jnp.block([[eye, -rotation], [-rotation.T, eye]]), jnp.concatenate(
        [-between, rotate_back(rotation, between)]
    )


def _corners(member: Member, point: Array, outward: Array, size: Array) -> Array:
    """From the farthest vertex, it takes the flattest way on: if that is level, or if the point lies farther."""
    if isinstance(member.shapes, HalfSpace):
        return np.array([0, 1, 2 * (len(point) - 2)], np.int32)
    count = member.shapes.vertices.shape[-2]
    vertices = member.stretch * unit_corners(member, jnp.arange(count))
    rounding = _LEVEL_ROUNDINGS * jnp.finfo(point.dtype).eps * size
    chosen = [jnp.argmax(dot(vertices, outward))]
    offsets, rest = vertices - vertices[chosen[0]], point - vertices[chosen[0]]
    depths = -dot(offsets, outward)
    offsets, rest = offsets + depths[:, None] * outward, rest - dot(rest, outward) * outward
    is_spanned = jnp.array(True)
    for _ in range(len(point) - 1):
        reaches = length(offsets)
        best = jnp.argmin(jnp.where(reaches > rounding, (abs(depths) + rounding) / reaches, jnp.inf))
        is_spanned &= (reaches[best] > rounding) & ((depths[best] <= rounding) | (length(rest) ** 2 > rounding * size))
        chosen.append(jnp.where(is_spanned, best, chosen[0]))
        along = unit(offsets[best])
        offsets, rest = offsets - dot(offsets, along)[:, None] * along, rest - dot(rest, along) * along
    return jnp.stack([*chosen, chosen[0]][:3]).astype(np.int32)


def _nearby_faces(member: Member, point: Array, are_wanted: bool) -> Array:
    """By their relative slack, as native/src/collision/nearby_faces.hpp explains."""
    if not (are_wanted and member.may_be_large):
        return jnp.zeros(are_wanted * (NEARBY_FACES + 1), np.int32)
    hull: Any = member.whole()
    slack = (hull.offsets - dot(hull.normals, point)) / (hull.offsets - dot(hull.normals, hull.centre))
    return lax.top_k(jnp.where(hull.normals.any(axis=1), -slack, -jnp.inf), NEARBY_FACES + 1)[1]
