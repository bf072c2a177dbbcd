"""A few points of contact between two shapes: enough for a face to rest on a face.

Seen along the normal, the shapes overlap in a polygon, over which the gap between them is piecewise linear. Its corners
lie where a vertex of one shape faces the other, and where an edge of each cross. The deepest of those is kept, and then
those that spread widest for their depth.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array, with_derivative_of
from robodiff._common.vectors import cross, dot, length, rotate, rotate_back, unit
from robodiff.collision.kernels import has_kernel
from robodiff.collision.members import Member
from robodiff.collision.patches import find_patch
from robodiff.collision.placement import Pair, check_pair, make_pair, over_batch, size_of
from robodiff.collision.separation import separate
from robodiff.collision.shapes import Box, HalfSpace, Shape, dimension_of
from robodiff.collision.witness import refuse_curved
from robodiff.pose import Pose
from robodiff.qp.internal import resolve_backend

# Edges and faces at less than this angle, in rad, meet at no well-defined point. To make up for that, a vertex may
# overhang by twice this share of the smaller shape's size.
_GRAZING = 1e-3
# Every tolerance also allows for this many roundings of the larger shape's lengths.
_ROUNDINGS = 4
# A point must lie this many times farther out than it lies higher, to be preferred.
_SPREAD_PER_HEIGHT = 2.0


class Contacts(NamedTuple):
    """K points in the world's frame: 1 if a shape is a sphere, 2 if one is a capsule or in the plane, and else 4.

    Attributes:
        distance: (K,), the gap at each point along the normal, negative in overlap.
        position: (K, d), half-way between the two surfaces.
        normal: (d,), of unit length, from a to b.
        valid: (K,). The other places are spare, and hold finite numbers that mean nothing.
    """

    distance: jax.Array
    position: jax.Array
    normal: jax.Array
    valid: jax.Array


class _Candidates(NamedTuple):
    points: Array  # (k, d), on a's polytope
    gaps: Array  # (k,)
    valid: Array  # (k,)


def contacts(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Contacts:
    """Where two shapes touch, or would if they came together along the normal. The arguments are those of `distance`.

    The least gap is the signed distance. Everything is differentiable while the same features face each other.
    """
    check_pair(a, pose_a, b, pose_b)
    return _contacts(resolve_backend("auto"), a, pose_a, b, pose_b)


def _count(a: Shape, b: Shape) -> int:
    spanned = min(shape.spanned if isinstance(shape, Box) else 3 for shape in (a, b))
    return min(2**spanned, 2 ** (dimension_of(a) - 1))


@functools.partial(jax.jit, static_argnums=0)
def _contacts(backend: str, a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Contacts:
    def single(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Contacts:
        # Boxes, spheres and capsules have so few candidates that plain JAX is as quick.
        is_plain = not (Member(a).is_hull or Member(b).is_hull)
        return touch("jax" if is_plain else backend, Member(a), pose_a, Member(b), pose_b)

    return over_batch(single, a, pose_a, b, pose_b)


def touch(backend: str, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> Contacts:
    """Of one pair, whose arrays have one floating type."""
    if isinstance(b.shapes, HalfSpace):
        swapped = touch(backend, b, pose_b, a, pose_a)
        return swapped._replace(normal=-swapped.normal)
    if backend == "jax" or not has_kernel(a, b):
        return _in_jax(a, pose_a, b, pose_b)
    if a.may_be_curved or b.may_be_curved:
        return _in_kernel(a, pose_a, b, pose_b)
    return lax.platform_dependent(a, pose_a, b, pose_b, cpu=_in_kernel, default=_in_jax)


def _in_kernel(a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> Contacts:
    return Contacts(*find_patch(_count(a.shapes, b.shapes), a, pose_a, b, pose_b))


def _in_jax(a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> Contacts:
    refuse_curved(a, b)
    found = contacts_of_pair(make_pair(a.whole(), pose_a, b.whole(), pose_b))
    position = jnp.asarray(pose_a.apply(found.position))
    return found._replace(position=position, normal=rotate(pose_a.rotation, found.normal))


def contacts_of_pair(pair: Pair) -> Contacts:
    """In the frame of a."""
    a, b, count = pair.a, pair.b, _count(pair.a, pair.b)
    least_gap, normal, _ = separate(pair)
    overhang = 2 * _GRAZING * (size_of(b) if isinstance(a, HalfSpace) else jnp.minimum(size_of(a), size_of(b)))
    rounding = _ROUNDINGS * jnp.finfo(normal.dtype).eps * (pair.size + length(lax.stop_gradient(pair.position)))
    found = _find_candidates(pair, normal, overhang + rounding, _GRAZING * overhang + rounding)
    # In a batch with boxes, a sphere or capsule has corners that coincide.
    if len(found.gaps) > count or (count > 2 and b.radius is not None):
        # A vertex that overhangs a slanted face meets its plane outside the polytope, and so seems too near.
        found = found._replace(valid=found.valid & (found.gaps >= least_gap - _GRAZING * overhang - rounding))
        chosen, valid = _choose(lax.stop_gradient(found), lax.stop_gradient(normal), overhang, count)
        found = _Candidates(found.points[chosen], found.gaps[chosen], valid)
    gaps = with_derivative_of(jnp.maximum(found.gaps, least_gap), found.gaps) - sum(pair.radii)
    points = found.points + (pair.radii[0] + gaps / 2)[:, None] * normal
    return Contacts(gaps, points, normal, found.valid)


def _find_candidates(pair: Pair, normal: Array, overhang: Array, overshoot: Array) -> _Candidates:
    a, b, rotation, position = pair
    in_b = rotate_back(rotation, normal)
    vertices_b, edges_b = map(pair.from_b, _facing(b, -in_b))
    if isinstance(a, HalfSpace):
        gaps = dot(vertices_b, normal) - a.offset
        return _Candidates(vertices_b - gaps[:, None] * normal, gaps, jnp.ones(len(gaps), bool))
    vertices_a, edges_a = _facing(a, normal)
    gaps, valid = _cast(vertices_b, -normal, a, overhang)
    from_b = _Candidates(vertices_b - gaps[:, None] * normal, gaps, valid)
    from_a = _Candidates(vertices_a, *_cast(rotate_back(rotation, vertices_a - position), in_b, b, overhang))
    if len(vertices_a) == 1 or len(vertices_b) == 1:
        return (from_a if len(vertices_a) == 1 else from_b)._replace(valid=jnp.ones(1, bool))
    found = [from_a, from_b] + ([_cross_edges(edges_a, edges_b, normal, overshoot)] if len(normal) == 3 else [])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


def _facing(shape: Shape, direction: Array) -> tuple[Array, Array]:
    """The vertices (V, d) and edges (E, 2, d) that may touch something in this direction."""
    if not isinstance(shape, Box):
        return shape.hull.vertices, shape.hull.edges  # type: ignore[union-attr]
    dimension = len(direction)
    if shape.spanned < 2:
        ends = jnp.stack([-shape.half_size, shape.half_size])
        return ends[: 1 + shape.spanned], ends[None]
    face = np.array([[1, 1, 1], [1, -1, 1], [1, -1, -1], [1, 1, -1]] if dimension == 3 else [[1, 1], [1, -1]])
    axis = jnp.argmax(abs(direction))
    faces = jnp.asarray(np.stack([np.roll(face, turn, axis=1) for turn in range(dimension)]), direction.dtype)
    corners = faces[axis] * jnp.where(direction[axis] < 0, -shape.half_size, shape.half_size)
    return corners, jnp.stack([corners, jnp.roll(corners, 1, axis=0)], axis=1)


def _cast(points: Array, direction: Array, shape: Shape, overhang: Array) -> tuple[Array, Array]:
    """How far each point must go along a direction to reach the polytope, and whether it does."""
    slopes, heights = dot(shape.normals, direction), dot(shape.normals, points[:, None]) - shape.offsets
    is_front = slopes < -_GRAZING
    gaps = jnp.where(is_front, heights / jnp.where(is_front, -slopes, 1), -jnp.inf)
    gaps = jnp.where(is_front.any(), jnp.take_along_axis(gaps, gaps.argmax(axis=1, keepdims=True), axis=1)[:, 0], 0)
    return gaps, is_front.any() & ((heights + gaps[:, None] * slopes).max(axis=1) <= overhang)


def _cross_edges(edges_a: Array, edges_b: Array, normal: Array, overshoot: Array) -> _Candidates:
    start, along_a, along_b = (
        edges_a[:, None, 0],
        (edges_a[:, 1] - edges_a[:, 0])[:, None],
        edges_b[:, 1] - edges_b[:, 0],
    )
    between, square = edges_b[:, 0] - start, cross(unit(along_a), unit(along_b))
    valid = abs(dot(square, normal)) > _GRAZING
    sine = jnp.where(valid, dot(square, normal), 1)
    on_a, on_b = (dot(between, cross(unit(other), normal)) / sine for other in (along_b, along_a))
    for place, edge in ((on_a, along_a), (on_b, along_b)):
        valid &= (place >= -overshoot) & (place <= length(edge) + overshoot)
    points = start + on_a[..., None] * unit(along_a)
    return _Candidates(points.reshape(-1, 3), (dot(between, square) / sine).ravel(), valid.ravel())


def _choose(found: _Candidates, normal: Array, least_spacing: Array, count: int) -> tuple[Array, Array]:
    """The indices of `count` candidates, and whether each is a point of its own."""
    heights = jnp.where(found.valid, found.gaps, jnp.inf)
    heights -= heights.min()
    places = found.points - dot(found.points, normal)[:, None] * normal
    middle = jnp.where(found.valid[:, None], places, 0).sum(axis=0) / jnp.maximum(found.valid.sum(), 1)
    # Where a face lies flat, a far corner is the best start.
    chosen = [jnp.argmin(heights - _GRAZING**2 * length(places - middle))]
    corners, valid, free = [], [found.valid.any()], found.valid

    for place in range(1, count):
        corners.append(places[chosen[-1]])
        free &= length(places - corners[-1]) > 2 * least_spacing
        if place == 1:
            spread = length(places - corners[0])
        elif place == 2:
            spread = abs(dot(places - corners[0], cross(unit(corners[1] - corners[0]), normal)))
        else:
            # How far outside the triangle of the first three.
            triangle = jnp.stack(corners)
            outward = cross(unit(jnp.roll(triangle, -1, axis=0) - triangle), normal)
            outward *= -jnp.sign(dot(corners[2] - corners[0], outward[0]))
            spread = dot(places[:, None] - triangle, outward).max(axis=1)
        chosen.append(jnp.argmax(jnp.where(free, spread - _SPREAD_PER_HEIGHT * heights, -jnp.inf)))
        valid.append(free.any())
    return jnp.stack(chosen), jnp.stack(valid)
