"""The closest points of two polytopes, as a QP (Tracy and Manchester, "On the Differentiability of the Primal-Dual
Interior-Point Method"): minimise |p_b - p_a|^2 / 2 with each point in its polytope. Radii are left out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff import qp
from robodiff._common.arrays import Array
from robodiff._common.vectors import dot, length, rotate, rotate_back
from robodiff.collision.box_witness import closest_points
from robodiff.collision.placement import Pair
from robodiff.collision.separation import Separation
from robodiff.collision.shapes import Box, HalfSpace, Shape

# How far apart the shapes are held for the exact solve, as a share of their size.
_APART = 0.5
# Of the squared size. A barrier that is finer than the data's rounding has no central path to find.
_LEAST_KAPPA_ROUNDINGS = 10
# Deep in overlap the barriers' forces nearly cancel. Each may then be at most so many times the exact ones.
_MOST_LOAD = 10

Points = tuple[Array, Array]  # (d,) each, in its own shape's frame


class Witness(NamedTuple):
    """Where the shapes would push on each other, with a force of one."""

    normal: Array  # (d,), in a's frame
    points: Points
    loads: tuple[Array, Array]  # how the force is shared among each shape's faces, or a box's axes


def exact_witness(pair: Pair, separation: Separation, backend: str) -> tuple[Witness, qp.Solution, Array]:
    """The witness, the QP's solution and the status.

    Moving b along the normal leaves the closest points where they are in each shape. So b is moved well clear, and
    shapes that overlap, touch or lie far apart all give a QP that is easy to solve.
    """
    apart = pair._replace(position=pair.position + (_APART * pair.size - separation.gap) * separation.normal)
    solution = qp.solve(_problem(apart), backend=backend)
    points, status = _points(apart, solution), solution.status
    if isinstance(pair.a, Box) and isinstance(pair.b, Box):
        points, status = _prefer_known(closest_points(*lax.stop_gradient((pair, separation))), points, status)
    return _read(apart, solution, points, separation.normal, _APART), solution, status


@jax.custom_jvp
def _prefer_known(known: Points, solved: Points, status: Array) -> tuple[Points, Array]:
    """Points that are known in closed form, with the derivatives of the QP's. Only those need it to be solved."""
    return known, jnp.where(jnp.isfinite(known[1]).all(), *jnp.int32([qp.Status.SOLVED, qp.Status.INVALID_DATA]))


@_prefer_known.defjvp
def _prefer_known_jvp(primals: tuple[Points, Points, Array], tangents: tuple[Points, Points, Array]) -> Any:
    points, status = _prefer_known(*primals)
    return (points, jnp.maximum(status, primals[2])), tangents[1:]


def smooth_witness(
    pair: Pair, gap: Array, exact: Witness, start: qp.Solution, kappa: Array, backend: str
) -> tuple[Witness, Array]:
    """The witness on the central path, where the barriers keep both points inside, and round off the corners.

    In overlap that path does not lead to the exact witness as kappa falls, so there it counts for less with depth.
    """
    problem, is_smoothed = _problem(pair), kappa > 0
    least = _LEAST_KAPPA_ROUNDINGS * jnp.finfo(gap.dtype).eps * pair.size**2
    kappa = jnp.where(is_smoothed, jnp.maximum(kappa, least), pair.size**2)
    share = jnp.maximum(gap, 0) / (_APART * pair.size)
    start = lax.stop_gradient(dataclasses.replace(start, z=share * start.z, z_box=share * start.z_box))
    solution = qp.relax(problem, start, kappa / pair.size**2, backend)
    # The multipliers give the force more precisely than the difference of two points that nearly coincide.
    on_a, on_b = (_force(shape, z) for shape, z in zip(pair[:2], _multipliers(pair, solution), strict=True))
    force = (on_a - rotate(pair.rotation, on_b)) / 2
    # The force vanishes where the shapes are centred on each other.
    least = jnp.sqrt(jnp.finfo(force.dtype).eps) * lax.stop_gradient(kappa) / pair.size**2
    is_usable = is_smoothed & (length(force) > least) & (solution.status == qp.Status.SOLVED)
    strength = jnp.where(is_usable, length(force), 1)
    central = _read(pair, solution, _points(pair, solution), force / strength, strength)
    central = central._replace(loads=tuple(map(_limited, central.loads, exact.loads)))
    share = jnp.where(is_usable, kappa / (kappa + jnp.minimum(gap, 0) ** 2), 0)
    blended = jax.tree.map(lambda sharp, smooth: sharp + share * (smooth - sharp), exact, central)
    return blended, jnp.where(is_smoothed, solution.status, start.status)


@jax.custom_jvp
def gap_with_derivative(gap: Array, pair: Pair, witness: Witness) -> Array:
    """The gap, whose change is the work that the witness's force does. That needs no linear solve."""
    return gap


@gap_with_derivative.defjvp
def _gap_jvp(primals: tuple[Array, Pair, Witness], tangents: tuple[Array, Pair, Witness]) -> tuple[Array, Array]:
    _, pair, witness = primals

    def work(pair: Pair) -> Array:
        total = dot(witness.normal, pair.from_b(witness.points[1]))
        for shape, point, loads in zip(pair[:2], witness.points, witness.loads, strict=True):
            total += jnp.sum(
                loads * (-shape.half_size if isinstance(shape, Box) else dot(shape.normals, point) - shape.offsets)
            )
        return total

    return gap_with_derivative(*primals), jax.jvp(work, (pair,), (tangents[1],))[1]


def _origins(pair: Pair) -> tuple[Array, Array]:
    """The QP's variables are measured from these points, in units of the pair's size."""
    a, b, _, _ = fixed = lax.stop_gradient(pair)
    in_b = jnp.asarray(b.centre, pair.position.dtype)
    if not isinstance(a, HalfSpace):
        return jnp.asarray(a.centre, in_b.dtype), in_b
    above = fixed.from_b(in_b)
    return above - (dot(a.normal, above) - a.offset) * a.normal, in_b


def _problem(pair: Pair) -> qp.Problem:
    origins, eye = _origins(pair), jnp.eye(len(pair.position), dtype=pair.position.dtype)
    between = (pair.from_b(origins[1]) - origins[0]) / pair.size
    Q = jnp.block([[eye, -pair.rotation], [-pair.rotation.T, eye]])
    q = jnp.concatenate([-between, rotate_back(pair.rotation, between)])
    if isinstance(pair.a, Box) and isinstance(pair.b, Box):
        half = jnp.concatenate([pair.a.half_size, pair.b.half_size]) / pair.size
        return qp.Problem(Q, q, lb=-half, ub=half)

    def rows(shape: Shape, origin: Array) -> tuple[Array, Array, Array]:
        if isinstance(shape, Box):
            return eye, -shape.half_size / pair.size, shape.half_size / pair.size
        upper = (shape.offsets - dot(shape.normals, origin)) / pair.size
        # A sphere or capsule in a mixed batch has faces with nothing between them, which a barrier cannot take.
        return shape.normals, jnp.where((upper == 0) & (shape.radius is not None), 0, -jnp.inf).astype(q.dtype), upper

    G, lower, upper = zip(*map(rows, pair[:2], origins), strict=True)
    return qp.Problem(Q, q, G=jax.scipy.linalg.block_diag(*G), h=jnp.concatenate(upper), h_lower=jnp.concatenate(lower))


def _multipliers(pair: Pair, solution: qp.Solution) -> list[Array]:
    rows_of_a = len(pair.position) if isinstance(pair.a, Box) else len(pair.a.offsets)
    return jnp.split(solution.z if solution.z.size else solution.z_box, [rows_of_a])


def _force(shape: Shape, multipliers: Array) -> Array:
    return multipliers if isinstance(shape, Box) else (multipliers[:, None] * shape.normals).sum(axis=0)


def _points(pair: Pair, solution: qp.Solution) -> Points:
    a, b = (origin + pair.size * x for origin, x in zip(_origins(pair), jnp.split(solution.x, 2), strict=True))
    return a, b


def _read(pair: Pair, solution: qp.Solution, points: Points, normal: Array, strength: Array) -> Witness:
    def loads(shape: Shape, point: Array, outward: Array, multipliers: Array) -> Array:
        if isinstance(shape, Box):
            return outward * point / jnp.where(shape.half_size == 0, 1, shape.half_size)
        return multipliers / strength

    (a, b), (on_a, on_b) = points, _multipliers(pair, solution)
    return Witness(
        normal, (a, b), (loads(pair.a, a, normal, on_a), loads(pair.b, b, -rotate_back(pair.rotation, normal), on_b))
    )


def _limited(loads: Array, exact: Array) -> Array:
    most = _MOST_LOAD * jnp.maximum(abs(exact).sum(), 1)
    return loads * (most / jnp.maximum(abs(loads).sum(), most))
