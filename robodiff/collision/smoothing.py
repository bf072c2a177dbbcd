"""A normal that turns smoothly round edges, from the central path of the closest-point QP (Tracy and Manchester, "On
the Differentiability of the Primal-Dual Interior-Point Method", section 5.2).

Barriers hold each point inside its shape, and the force between the two is the normal. A large hull takes part with
the faces that pass nearest its exact point, and with its bounding box. native/src/collision/central_points.hpp is the
same in C++.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import qp
from robodiff._common.arrays import Array, choose
from robodiff._common.tangents import with_partial_derivative
from robodiff._common.vectors import cross, dot, length, rotate, rotate_back, tangent_to, unit
from robodiff.collision.cores import BOX, CYLINDER, ELLIPSOID, MESH
from robodiff.collision.members import NEARBY_FACES, Member
from robodiff.collision.shapes import Box, HalfSpace
from robodiff.collision.witness import closest_point_cost
from robodiff.qp.internal import guess_for

_LEAST_KAPPA_ROUNDINGS = 10
_MOST_RETREAT, _LEAST_REACH = 1e6, 1e-4
# Deep in overlap the barriers' forces nearly cancel. A shape's growth then counts at most so many times its exact one.
_MOST_LOAD = 10
_ON_FACE = 1e-5  # the relative slack up to which a face holds the exact point, and so starts with a multiplier


class Side(NamedTuple):
    """A shape and its exact answer, in its own frame."""

    member: Member
    point: Array
    outward: Array
    faces: Array  # as the search found them


class Smoothed(NamedTuple):
    normal: Array  # (d,), in a's frame
    points: tuple[Array, Array]  # each in its own shape's frame
    growth: Array  # as in derivatives.py


class _Walls(NamedTuple):
    """lower <= normals @ x <= upper, and low <= x <= high."""

    normals: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    trust: Array  # from 0 to 1
    loads: Array  # a guess at the rows' multipliers under a unit force


def smooth(
    sides: tuple[Side, Side], rotation: Array, position: Array, gap: Array, growth: Array, kappa: Array, backend: str
) -> tuple[Smoothed, Array]:
    """With the status. `rotation` and `position` are b's, in a's frame, and `growth` is the exact one.

    In overlap the central path does not lead to the exact answer as kappa falls, so it counts for less with depth.
    """
    size, rounding, is_smoothed = sum(side.member.size for side in sides), jnp.finfo(gap.dtype).eps, kappa > 0
    kappa = jnp.where(is_smoothed, jnp.maximum(kappa, _LEAST_KAPPA_ROUNDINGS * rounding * size**2), size**2)
    walls, starts = [_walls_of(side) for side in sides], [lax.stop_gradient(side.point) for side in sides]
    problem = _problem(sides, walls, starts, rotation, position, size)
    strength = jnp.maximum(gap, 0) / size
    loads = jnp.concatenate([own.loads for own in walls])
    pushes = jnp.concatenate([(side.member.kind == BOX) * side.outward for side in sides])
    start = lax.stop_gradient(guess_for(problem, 0 * problem.q, strength * loads, strength * pushes))
    solution = qp.relax(problem, start, kappa / size**2, backend)

    points = [start + size * x for start, x in zip(starts, jnp.split(solution.x, 2), strict=True)]
    on_rows, on_bounds = jnp.split(solution.z, [len(walls[0].upper)]), jnp.split(solution.z_box, 2)
    # The multipliers give the force more precisely than the difference of two points that nearly coincide.
    on_a, on_b = (own + rotate_back(wall.normals, z) for own, z, wall in zip(on_bounds, on_rows, walls, strict=True))
    force = (on_a - rotate(rotation, on_b)) / 2
    # It vanishes where the shapes are centred on each other.
    least = jnp.sqrt(rounding) * lax.stop_gradient(kappa) / size**2
    is_usable = is_smoothed & (length(force) > least) & (solution.status == qp.Status.SOLVED)
    strength = jnp.where(is_usable, length(force), 1)
    outwards = force / strength, -rotate_back(rotation, force) / strength
    grown = sum(
        _growth(side, point, outward, z / strength, z_box / strength)
        for side, point, outward, z, z_box in zip(sides, points, outwards, on_rows, on_bounds, strict=True)
    )

    share = jnp.where(is_usable, walls[0].trust * walls[1].trust * kappa / (kappa + jnp.minimum(gap, 0) ** 2), 0)
    exact = Smoothed(sides[0].outward, (sides[0].point, sides[1].point), growth)
    central = Smoothed(outwards[0], (points[0], points[1]), grown)
    blended = jax.tree.map(lambda sharp, soft: sharp + share * (soft - sharp), exact, central)
    return blended._replace(normal=unit(blended.normal)), jnp.where(is_smoothed, solution.status, qp.Status.SOLVED)


def _problem(
    sides: tuple[Side, Side], walls: list[_Walls], starts: list[Array], rotation: Array, position: Array, size: Array
) -> qp.Problem:
    """The variables are each point's step from its start, in its shape's axes, and in units of the pair's size."""

    def limits(name: str, on_rows: bool) -> Array:
        values = [dot(own.normals, start) if on_rows else start for own, start in zip(walls, starts, strict=True)]
        return (jnp.concatenate([getattr(own, name) for own in walls]) - jnp.concatenate(values)) / size

    blocks: dict[str, Any] = {}
    if any(len(own.upper) for own in walls):
        blocks = {"G": jax.scipy.linalg.block_diag(walls[0].normals, walls[1].normals), "h": limits("upper", True)}
    if any(side.member.may_be_curved for side in sides):
        blocks["h_lower"] = limits("lower", True)
    if any(isinstance(own.shapes, Box) or own.is_mixed or own.may_be_large for own, *_ in sides):
        blocks |= {"lb": limits("low", False), "ub": limits("high", False)}
    between = (rotate(rotation, starts[1]) + position - starts[0]) / size
    return qp.Problem(*closest_point_cost(rotation, between), **blocks)


def _planes(member: Member, faces: Array) -> tuple[Array, Array]:
    """The normals and offsets of a half-space, or of a hull's faces: all of them, or these if it is large."""
    chosen = () if not member.may_be_large else (jnp.where(_is_large(member), faces, np.arange(len(faces))),)
    normals, offsets = (member.pick(own, *chosen) for own in (member.shapes.normals, member.shapes.offsets))
    if member.scale is None:
        return normals, offsets
    lengths = length(normals / member.scale)
    return unit(normals / member.scale), offsets / jnp.where(lengths == 0, 1, lengths)


def _is_large(member: Member) -> Array:
    return member.may_be_large and member.pick(member.shapes.normals, NEARBY_FACES).any()


def _walls_of(side: Side) -> _Walls:
    member, point, outward, faces = side
    endless, trust = jnp.full_like(point, jnp.inf), jnp.ones((), point.dtype)
    if isinstance(member.shapes, Box):
        return _Walls(
            jnp.zeros((0, len(point)), point.dtype),
            point[:0],
            point[:0],
            -member.stretch,
            member.stretch,
            trust,
            point[:0],
        )
    normals, offsets = _planes(member, faces)
    if isinstance(member.shapes, HalfSpace):
        return _Walls(normals, -endless[:1], offsets, -endless, endless, trust, trust[None])

    is_face = (dot(normals, normals) > 0) & (member.kind == MESH)
    slack, depth = (offsets - dot(normals, own) for own in (point, member.scaled(member.pick(member.shapes.centre))))
    relative = slack / jnp.where(is_face, depth, 1)
    if member.may_be_large:
        # A face retreats as it nears the last rank, so that nothing jumps when another takes its place.
        reach = jnp.where(_is_large(member), jnp.maximum(relative[-1], jnp.finfo(point.dtype).eps), jnp.inf)
        fade = (jnp.where(relative > 0, relative, 0) / reach) ** 4
        is_face &= 1 - fade > 1 / _MOST_RETREAT
        offsets += slack * fade / jnp.where(is_face, 1 - fade, 1)
        normals, offsets, relative, is_face = (own[:-1] for own in (normals, offsets, relative, is_face))
        trust = 1 / (1 + _LEAST_REACH / reach)
    cosines = jnp.where(is_face & (relative < _ON_FACE), jnp.maximum(dot(normals, outward), 0), 0)
    loads = cosines / jnp.maximum(dot(cosines, cosines), _ON_FACE)
    rows: tuple = normals, jnp.full_like(offsets, -jnp.inf), jnp.where(is_face, offsets, jnp.inf), loads
    if member.may_be_curved:
        is_curved = (member.kind == CYLINDER) | (member.kind == ELLIPSOID)
        curved = choose(is_curved, _curved_rows(side), tuple(own[:3] for own in rows))
        rows = tuple(jnp.concatenate([first, own[3:]]) for first, own in zip(curved, rows, strict=True))
    centre, half = member.bounds
    low, high = choose((member.kind == BOX) | _is_large(member), (centre - half, centre + half), (-endless, endless))
    return _Walls(rows[0], rows[1], rows[2], low, high, trust, rows[3])


def _curved_rows(side: Side) -> tuple[Array, ...]:
    """A curved shape is smooth as it is, across its normal. So it stands for a box that is flat in those directions."""
    member, point, outward, _ = side
    is_cylinder, (x, _, z) = member.kind == CYLINDER, np.eye(3, dtype=point.dtype)
    radii = jnp.where(member.kind == BOX, 1, member.stretch)
    way = unit((point / radii) * (1 - z))
    way = jnp.where(way.any(), way, x)
    first = jnp.where(is_cylinder, unit(way / radii), outward)
    second = jnp.where(is_cylinder, cross(z, first), tangent_to(first))
    normals = jnp.stack([first, second, cross(first, second)])
    top, across, up = dot(normals, jnp.where(is_cylinder, way * radii, point))
    across = jnp.where(is_cylinder, dot(second, point), across)
    depth = 2 * jnp.where(is_cylinder, top, radii[jnp.argmin(radii)])
    height = jnp.where(is_cylinder, radii[2], 0)
    lower, upper = jnp.stack([top - depth, across, up - height]), jnp.stack([top, across, up + height])
    return normals, lower, upper, dot(normals, outward)


def _growth(side: Side, point: Array, outward: Array, on_rows: Array, on_bounds: Array) -> Array:
    """The walls of a hull or a half-space work against their multipliers. A primitive carries its point along."""
    member = side.member
    is_primitive = (member.kind != MESH) & (not isinstance(member.shapes, HalfSpace))
    on_rows, on_bounds = jnp.where(is_primitive, 0, on_rows), jnp.where(is_primitive, outward, on_bounds)
    place = 0 * point
    if not isinstance(member.shapes, HalfSpace):
        centre, half = member.bounds
        place = (point - centre) / jnp.where(half == 0, 1, half)
    if member.is_hull:
        normals, offsets = (own[: len(on_rows)] for own in _planes(member, side.faces))
        inside = member.scaled(member.pick(member.shapes.centre))
        most = _MOST_LOAD * jnp.where(is_primitive, 1, dot(side.outward, side.point - inside))
        on_rows *= most / jnp.maximum(dot(on_rows, offsets - dot(normals, inside)), most)
    held = side.faces, point, on_rows, place, on_bounds
    return with_partial_derivative(_work_of_walls, jnp.zeros((), point.dtype), member, held)


def _work_of_walls(member: Member, held: Any) -> Array:
    faces, point, on_rows, place, on_bounds = held
    work = 0
    if not isinstance(member.shapes, Box):
        normals, offsets = _planes(member, faces)
        work += dot(on_rows, (offsets - dot(normals, point))[: len(on_rows)])
    if not isinstance(member.shapes, HalfSpace):
        centre, half = member.bounds
        work += dot(on_bounds, centre + half * place)
    return work
