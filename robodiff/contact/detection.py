"""Finds the contact points of a step in JAX, within a budget, and tells whether one that was left out mattered.

Bounding boxes rank the pairs of each group, and only the nearest are tested. Of their points, the nearest are kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import collision, rigid
from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, cross, dot, length, rotate, rotate_back, rotation_matrix, unit
from robodiff.collision.internal import Pair, contacts_of_pair
from robodiff.contact.geometry import Group, groups_of, tested_pairs
from robodiff.contact.ground import curved_on_plane, on_terrain
from robodiff.contact.sweep import Swept, swept_contacts
from robodiff.pose import Pose
from robodiff.rigid.internal import from_rotation


class Points(NamedTuple):
    """K contact points, in the world's frame."""

    pair: Array  # (K,)
    geoms: Array  # (K, 2)
    friction: Array  # (K,)
    distance: Array  # (K,), less the margin
    position: Array  # (K, 3)
    normal: Array  # (K, 3), from the first geom to the second
    valid: Array  # (K,)
    # The impulse acts half of this beyond the position on the first geom, and half before it on the second.
    shift: Array  # (K, 3)
    is_curved_hit: Array  # (K,), whether the two meet within the step, where the normal turns


class LeftOut(NamedTuple):
    """Points, and whole pairs, for which there was no room."""

    points: Points | None
    pairs: list[tuple[Array, ...]]  # per group: the geoms, a lower bound on each gap, and the bounding boxes


class _Placed(NamedTuple):
    position: Array
    rotation: Array
    size: Array
    turn: Array  # in the step
    travel: Array  # of its position


def detect(
    model: rigid.Model, frames: rigid.Frames, motion: Array | None, budget: int, smoothing: Array | None = None
) -> tuple[Points, LeftOut]:
    """`motion`, (nv,), is the expected step, along which pairs are swept. `smoothing` is a kappa for the normals."""
    found, skipped, friction = [], [], model.pair_friction()
    up = -unit(lax.stop_gradient(model.gravity))
    twists = _twists(model, frames, jnp.zeros_like(frames.linear[:, 0]) if motion is None else motion)
    for group in groups_of(model.structure):
        sides = [_place(model, frames, twists, geoms) for geoms in group.geoms.T]
        members, most = jnp.arange(len(group.pairs)), tested_pairs(budget)
        margins = jnp.zeros_like(friction[group.pairs]) if model.pair_margin is None else model.pair_margin[group.pairs]
        listed: tuple = (
            sides,
            *(jnp.asarray(own, jnp.int32) for own in (group.pairs, group.geoms)),
            friction[group.pairs],
            margins,
        )
        if len(members) > most:
            gaps, boxes = _bound_gaps(group, *lax.stop_gradient(sides))
            members, gaps = _nearest(gaps - lax.stop_gradient(margins), most)
            skipped.append((group.geoms, gaps, boxes))
            listed = jax.tree.map(lambda array, members=members: array[members], listed)
        found.append(_test_pairs(group, motion is not None, up, smoothing, members, *listed))
    if not found:
        vectors = frames.position[:0]
        numbers, geoms = vectors[:, 0], jnp.zeros((0, 2), jnp.int32)
        return Points(
            geoms[:, 0], geoms, numbers, numbers, vectors, vectors, numbers > 0, vectors, numbers > 0
        ), LeftOut(None, [])
    points = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
    if len(points.valid) <= budget:
        return points, LeftOut(None, skipped)
    kept, rest = _nearest(jnp.where(points.valid, lax.stop_gradient(points.distance), jnp.inf), budget)
    dropped = lax.stop_gradient(points)._replace(valid=rest < jnp.inf)
    return jax.tree.map(lambda array: array[kept], points), LeftOut(dropped, skipped)


def missed_any(model: rigid.Model, frames: rigid.Frames, left_out: LeftOut, motion: Array, allowance: Array) -> Array:
    """Whether a step of `motion`, (nv,), takes a point that was left out into overlap, or may do so to such a pair."""
    turn, at_origin = _twists(model, frames, motion)

    def relative(geoms: Array, point: Array) -> tuple[Array, Array]:
        spin = turn[geoms[:, 1]] - turn[geoms[:, 0]]
        return at_origin[geoms[:, 1]] - at_origin[geoms[:, 0]] + cross(spin, point), spin

    missed = jnp.array(False)
    if (points := left_out.points) is not None:
        closing = dot(relative(points.geoms, points.position)[0], points.normal)
        missed |= jnp.any(points.valid & (points.distance + closing < -allowance))
    for geoms, gaps, (centres, radii) in left_out.pairs:
        travel, spin = relative(geoms, centres)
        missed |= jnp.any(gaps - length(travel) - radii * length(spin) < -allowance)
    return missed


def _twists(model: rigid.Model, frames: rigid.Frames, motion: Array) -> tuple[Array, Array]:
    """(ngeom, 3) each: how a step turns each geom's body, and moves its point at the world's origin."""
    moved = (model.structure.moves[model.structure.geom_bodyid] * motion)[..., None]
    return (moved * frames.angular).sum(axis=1), (moved * (frames.linear - cross(frames.angular, frames.anchor))).sum(1)


def _place(model: rigid.Model, frames: rigid.Frames, twists: tuple[Array, Array], geoms: np.ndarray) -> _Placed:
    bodies = model.structure.geom_bodyid[geoms]
    position, rotation = model.geom_pos[geoms], rotation_matrix(model.geom_quat[geoms])
    if bodies.any():
        outer = frames.rotation[bodies]
        position, rotation = frames.position[bodies] + rotate(outer, position), compose(outer, rotation)
    turn = twists[0][geoms]
    return _Placed(position, rotation, model.geom_size[geoms], turn, twists[1][geoms] + cross(turn, position))


def _bound_gaps(group: Group, a: _Placed, b: _Placed) -> tuple[Array, tuple[Array, Array]]:
    """A lower bound on each pair's gap, along the faces of its bounding boxes; and a ball round its second geom."""
    (centre_a, half_a), (centre_b, half_b) = (
        side.bounding_boxes(own.size) for side, own in zip(group.sides, (a, b), strict=True)
    )
    centre_a, centre_b = a.position + rotate(a.rotation, centre_a), b.position + rotate(b.rotation, centre_b)
    turn, between = abs(compose(a.rotation.mT, b.rotation)), centre_b - centre_a
    if group.kind in ("plane", "curved"):
        gaps = (rotate_back(a.rotation, centre_b - a.position) - rotate(turn, half_b))[:, 2]
    else:
        along_a = abs(rotate_back(a.rotation, between)) - half_a - rotate(turn, half_b)
        along_b = abs(rotate_back(b.rotation, between)) - half_b - rotate_back(turn, half_a)
        gaps = jnp.maximum(along_a, along_b).max(axis=1)
    return gaps, (centre_b, length(half_b))


def _nearest(gaps: Array, count: int) -> tuple[Array, Array]:
    """The indices of the least gaps, and the gaps with infinity in their place."""
    # XLA has a quick top_k for float32 alone.
    _, chosen = lax.top_k(-gaps.astype(jnp.float32), count)
    return chosen, jnp.where((chosen[:, None] == jnp.arange(len(gaps))).any(axis=0), jnp.inf, gaps)


def _test_pairs(
    group: Group, moves: bool, up: Array, smoothing: Array | None, members: Array, sides: list[_Placed], *listed: Array
) -> Points:
    def test(
        member: Array, a: _Placed, b: _Placed, index: Array, geoms: Array, friction: Array, margin: Array
    ) -> Points:
        shapes = [side.shape(member, own.size) for side, own in zip(group.sides, (a, b), strict=True)]
        shape_a, shape_b = jax.tree.map(lambda array: jnp.asarray(array, a.size.dtype), shapes)
        pair = Pair(
            shape_a, shape_b, compose(a.rotation.T, b.rotation), rotate_back(a.rotation, b.position - a.position)
        )

        def motion(on_a: Array, on_b: Array) -> Array:
            arm_a, arm_b = rotate(a.rotation, on_a), rotate(a.rotation, on_b - pair.position)
            return rotate_back(a.rotation, b.travel + cross(b.turn, arm_b) - a.travel - cross(a.turn, arm_a))

        if group.kind != "convex":
            swept = Swept(_on_ground(group, member, pair, a.size, b.size), jnp.zeros_like(up), jnp.array(False))
        else:
            swept = swept_contacts(
                pair, motion if moves else None, rotate_back(a.rotation, up), length(b.position), margin
            )
        exact_normal = swept.contacts.normal
        if smoothing is not None and group.kind == "convex":
            swept = swept._replace(contacts=_smoothed(pair, a, swept, smoothing))
        (distance, position, normal, valid), shift, is_curved_hit = swept
        distance, position = (
            distance - dot(exact_normal, shift) - margin,
            a.position + rotate(a.rotation, position - shift / 2),
        )
        normal = jnp.broadcast_to(rotate(a.rotation, normal), position.shape)
        shared = index, geoms, friction, rotate(a.rotation, shift), is_curved_hit
        index, geoms, friction, shift, is_curved_hit = (jnp.broadcast_to(x, (len(valid), *x.shape)) for x in shared)
        return Points(index, geoms, friction, distance, position, normal, valid, shift, is_curved_hit)

    points = jax.vmap(test)(members, sides[0], sides[1], *listed)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), points)


def _smoothed(pair: Pair, a: _Placed, swept: Swept, kappa: Array) -> collision.Contacts:
    """With the smoothed normal. The distances keep their values, but now change with the motion along that normal."""
    (distance, position, normal, valid), shift, _ = swept
    origin = Pose.tree_unflatten(None, (jnp.zeros_like(shift), jnp.eye(4, dtype=shift.dtype)[0]))
    moved = Pose.tree_unflatten(None, (pair.position + shift, from_rotation(pair.rotation)))
    smoothed = collision.distance(pair.a, origin, pair.b, moved, kappa, "jax").normal
    on_a, on_b = (
        position + side * (r + distance[:, None] / 2) * normal for side, r in zip((-1, 1), pair.radii, strict=True)
    )
    in_b = lax.stop_gradient(rotate_back(pair.rotation, on_b - moved.position))
    offset = rotate(a.rotation, pair.from_b(in_b) - lax.stop_gradient(on_a))
    change = dot(offset - lax.stop_gradient(offset), lax.stop_gradient(rotate(a.rotation, smoothed - normal)))
    return collision.Contacts(distance + change, position, smoothed, valid)


def _on_ground(group: Group, member: Array, pair: Pair, size_a: Array, size_b: Array) -> collision.Contacts:
    if group.kind == "plane":
        return contacts_of_pair(pair)
    side, dtype = group.sides[1], size_b.dtype
    stretch = side.stretch_of(member, size_b)
    if group.kind == "curved":
        return curved_on_plane(jnp.asarray(side.is_cylinder)[member], stretch, pair.rotation, pair.position)
    terrains, hull = group.terrains, jnp.asarray(side.hull_index)[member]
    field = jnp.asarray(group.sides[0].hull_index)[member]
    extent, heights = (jnp.asarray(own, dtype)[field] for own in (terrains.extents, terrains.heights))
    corners = pair.position + rotate(pair.rotation, stretch * jnp.asarray(terrains.corners, dtype)[hull])
    shape, count = jnp.asarray(terrains.shapes)[field], jnp.asarray(terrains.counts)[hull]
    return on_terrain(extent * size_a[:2], shape, heights * size_a[2], corners, count, pair.radii[1], group.points)
