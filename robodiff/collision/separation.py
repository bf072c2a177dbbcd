"""The direction in which two polytopes are farthest apart, and the gap along it. Radii are left out.

The gap along any direction is at most the signed distance, and along the best it equals it. In overlap the best is a
separating axis: the normal of a face, or square to an edge of each. Apart, it can also join a vertex to an edge or a
vertex. Comparing these few directions is exact however near the shapes are, which a squared distance is not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.vectors import Parts, clip, cross, dot, parts_dot, parts_of, rotate, rotate_back, unit
from robodiff.collision.hull import Hull
from robodiff.collision.placement import Pair
from robodiff.collision.shapes import Box, HalfSpace


class Separation(NamedTuple):
    gap: Array  # negative in overlap; it has no derivative
    normal: Array  # (d,), from a to b
    is_flat: Array  # whether the normal stays as it is when a shape shifts a little


def separate(pair: Pair) -> Separation:
    fixed = lax.stop_gradient(pair)
    if isinstance(pair.a, HalfSpace):
        return Separation(gap_along(fixed, fixed.a.normal), pair.a.normal, jnp.array(True))
    both_boxes = isinstance(pair.a, Box) and isinstance(pair.b, Box)
    directions = _box_directions(pair) if both_boxes else _hull_directions(pair)

    tried, rounding = lax.stop_gradient(directions), jnp.finfo(directions.dtype).eps
    gaps = gap_along(fixed, tried, both_boxes) / jnp.sqrt(dot(tried, tried))
    # Faces win a tie: their normals have the tamest derivatives. Those that a point or a segment lacks come last.
    faces, order = 2 * tried.shape[1] if both_boxes else 2, jnp.arange(len(gaps))
    handicap = rounding * pair.size * jnp.where(_box_has(fixed) if both_boxes else True, order >= faces, 2)
    best = jnp.argmax(jnp.where(dot(tried, tried) > (4 * rounding) ** 2, gaps - 4 * handicap, -jnp.inf))
    normal = unit(directions[best])
    normal = jnp.where(both_boxes & (dot(normal, pair.position) < 0), -normal, normal)
    return Separation(gaps[best], normal, (best < faces) | (best >= faces + 2))


def gap_along(pair: Pair, normal: Array, either_way: bool = False) -> Array:
    """Times the length of the normal. Boxes reach as far both ways, so only their centres tell which way is better."""

    def reach(shape: Box | HalfSpace, direction: Array) -> Array:
        if isinstance(shape, HalfSpace):
            return shape.offset
        if isinstance(shape, Box):
            return dot(abs(direction), shape.half_size)
        return dot(direction[..., None, :], shape.vertices).max(axis=-1)

    between = dot(normal, pair.position)
    return (
        (abs(between) if either_way else between)
        - reach(pair.a, normal)
        - reach(pair.b, -rotate_back(pair.rotation, normal))
    )


def _box_directions(pair: Pair) -> Array:
    """(k, d), of any length and either sign."""
    a, b, rotation, position = pair
    own_axes, other_axes = jnp.eye(len(position), dtype=position.dtype), rotation.T

    def nearest_overhang(points: Array, box: Box) -> Array:
        overhang = (points - clip(points, -box.half_size, box.half_size)) / pair.size
        return overhang[jnp.argmin(dot(overhang, overhang))]

    directions = [
        own_axes,
        other_axes,
        nearest_overhang(pair.from_b(b.vertices), a)[None],
        rotate(rotation, nearest_overhang(rotate_back(rotation, a.vertices - position), b))[None],
    ]
    if len(position) == 3:
        directions.append(cross(own_axes[:, None], other_axes).reshape(9, 3))
    return jnp.concatenate(directions)


def _box_has(pair: Pair) -> Array:
    """(k,), whether the faces or the edges behind each of those directions exist."""
    has_a, has_b = pair.a.half_size > 0, pair.b.half_size > 0
    faces = [(has | jnp.eye(len(has), dtype=bool)).all(axis=1) for has in (has_a, has_b)]
    return jnp.concatenate([*faces, jnp.ones(2, bool), (has_a[:, None] & has_b).ravel()[: 9 * (len(has_a) == 3)]])


def _hull_directions(pair: Pair) -> Array:
    """(k, d), of any length: the best of each kind."""
    a, b = jax.tree.map(jnp.asarray, pair.a.hull._replace(bounds=None, graph=None)), moved_hull(pair)
    directions = [
        _best_face(a, b),
        -_best_face(b, a),
        _nearest_vertex_to_edge(a, b) / pair.size,
        -_nearest_vertex_to_edge(b, a) / pair.size,
    ]
    return jnp.stack([*directions, _best_edge_pair(a, b)] if len(pair.position) == 3 else directions)


def moved_hull(pair: Pair) -> Hull:
    """The hull of b in the frame of a."""
    hull = pair.b.hull
    normals, directions, wings = (
        rotate(pair.rotation, v) for v in (hull.normals, hull.edge_directions, hull.edge_wings)
    )
    vertices, centre, edges = map(pair.from_b, (hull.vertices, hull.centre, hull.edges))
    return Hull(vertices, normals, hull.offsets + dot(normals, pair.position), centre, edges, directions, wings)


def _best_face(own: Hull, other: Hull) -> Array:
    normals, offsets, vertices = lax.stop_gradient((own.normals, own.offsets, other.vertices))
    gaps = dot(normals[:, None], vertices).min(axis=1) - offsets
    return _row(own.normals, jnp.argmax(jnp.where(normals.any(axis=1), gaps, -jnp.inf)))


def _nearest_vertex_to_edge(own: Hull, other: Hull) -> Array:
    """The shortest vector from an edge of one hull to a vertex of the other."""

    def overhang(start: Parts, direction: Parts, reach: Array, vertex: Parts) -> Parts:
        between = [v - s for v, s in zip(vertex, start, strict=True)]
        along = clip(parts_dot(between, direction), jnp.where(reach < 0, reach, 0), jnp.where(reach < 0, 0, reach))
        return [b - along * d for b, d in zip(between, direction, strict=True)]

    starts, directions = own.edges[:, 0], own.edge_directions
    reaches = dot(own.edges[:, 1] - starts, directions)
    table = parts_of(starts[:, None]), parts_of(directions[:, None]), reaches[:, None], parts_of(other.vertices)
    tried = overhang(*lax.stop_gradient(table))
    edge, vertex = _find_greatest(-parts_dot(tried, tried))
    start, direction, vertex = _row(starts, edge), _row(directions, edge), _row(other.vertices, vertex)
    reach = dot(_row(own.edges[:, 1], edge) - start, direction)
    nearest, along = (
        jnp.stack(overhang(parts_of(start), parts_of(direction), reach, parts_of(vertex))),
        dot(vertex - start, direction),
    )
    # Rounding leaves a short vector far from square to the edge, and the gap along it would show that.
    return nearest - jnp.where(along * (reach - along) > 0, dot(nearest, direction), 0) * direction


def _best_edge_pair(a: Hull, b: Hull) -> Array:
    """The direction, square to an edge of each, with the greatest gap; any direction if there is none.

    It counts only if each hull is farthest at its edge. The wings tell that without a look at every vertex.
    """

    def square_to(first: Parts, second: Parts) -> Parts:
        # The difference keeps the product of nearly parallel edges square to both.
        is_opposed = parts_dot(first, second) < 0
        change = [jnp.where(is_opposed, s + f, s - f) for s, f in zip(second, first, strict=True)]
        return [first[j] * change[k] - first[k] * change[j] for j, k in ((1, 2), (2, 0), (0, 1))]

    down, across = lax.stop_gradient((jax.tree.map(lambda array: array[:, None], a), b))
    axis = square_to(parts_of(down.edge_directions), parts_of(across.edge_directions))
    rises = [
        sign * parts_dot(axis, parts_of(hull.edge_wings[..., k, :]))
        for sign, hull in ((1, down), (-1, across))
        for k in range(3)
    ]
    outward, inward = functools.reduce(jnp.maximum, rises) <= 0, functools.reduce(jnp.minimum, rises) >= 0
    gaps = parts_dot(axis, parts_of(across.edges[:, 0])) - parts_dot(axis, parts_of(down.edges[:, :, 0]))
    counts = (outward | inward) & (parts_dot(axis, axis) > (4 * jnp.finfo(gaps.dtype).eps) ** 2)
    # Squared, with their signs, which spares the roots.
    i, j = _find_greatest(
        jnp.where(counts, jnp.where(outward, gaps, -gaps) * abs(gaps) / parts_dot(axis, axis), -jnp.inf)
    )
    best = jnp.stack(square_to(parts_of(_row(a.edge_directions, i)), parts_of(_row(b.edge_directions, j))))
    return jnp.where(dot(best, _row(a.edge_wings[:, 2], i)) > 0, -best, best)


def _find_greatest(table: Array) -> tuple[Array, Array]:
    row = jnp.argmax(table.max(axis=1))
    return row, jnp.argmax(table[row])


def _row(vectors: Array, index: Array) -> Array:
    """vectors[index]. Without a batch, XLA fails to compile that where the result is stacked."""
    return jnp.where(jnp.arange(len(vectors))[:, None] == index, vectors, 0).sum(axis=0)
