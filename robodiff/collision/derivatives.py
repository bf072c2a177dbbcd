"""The derivatives of the closest points, the normal and the gap, from the features that the search found.

With n the normal, g the gap, and t the directions in which the points x are free to slide along their features,
    x_b - x_a - g n = 0,    t . n = 0.
On a curved shape x also moves with n, by the radii of curvature. These equations are differentiated implicitly, in
terms of the differentiable solution itself, so that every order follows.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array, with_derivative_of
from robodiff._common.tangents import tangent_of, with_partial_derivative
from robodiff._common.vectors import cross, dot, length, rotate_back, rotation_matrix
from robodiff.collision.features import Features, coordinates_of, dual_basis, point_at, slides_of, triangles_of

# Of the arms' lengths. Between two corners the normal turns at the inverse of the gap, which counts as at least this.
_LEAST_GAP_ROUNDINGS = 16
_SIDES = np.array([-1, 1], np.int8)


@jax.custom_jvp
def follow(features: Features, gap: Array, normal: Array, arms: Array) -> tuple[Array, Array]:
    """The normal (3,) and the arms (2, 3), as functions of the features."""
    return normal, arms


@functools.partial(follow.defjvp, symbolic_zeros=True)
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (features, gap, *_), (normal, arms) = primals, follow(*primals)
    gap = with_derivative_of(gap, dot(normal, features[1].position + arms[1] - features[0].position - arms[0]))
    triangles = triangles_of(features, normal)
    slides, coordinates = slides_of(features, triangles, normal), _coordinates(features, normal, arms)
    duals = dual_basis(slides.directions, normal)

    def arms_at(features: Features, normal: Array) -> Array:
        return jax.vmap(point_at)(triangles_of(features, normal), coordinates)

    def conditions(features: Features) -> tuple[Array, Array, Array]:
        directions = slides_of(features, triangles_of(features, normal), normal).directions
        return arms_at(features, normal), features[1].position - features[0].position, dot(directions, normal)

    moved, shift, tilt = tangent_of(conditions, (features,), tangents[:1])
    # How each point rolls over its shape as the normal turns along each dual: (2, 2, 3).
    rolls = jax.vmap(lambda dual: jax.jvp(functools.partial(arms_at, features), (normal,), (dual,))[1])(duals)
    least = _LEAST_GAP_ROUNDINGS * jnp.finfo(gap.dtype).eps * length(arms).sum()
    stiffness = dot(duals[:, None], rolls[:, 0] - rolls[:, 1] + jnp.where(abs(gap) < least, least, gap) * duals)

    # With the normal's change as turn . duals, the first equation is  offset + slide - stiffness turn = 0.  Along an
    # edge the second gives the turn, and the slide is unknown. Otherwise there is no slide.
    known = jnp.where(slides.are_edges, -tilt, 0)
    offset = dot(duals, shift + moved[1] - moved[0]) - dot(stiffness, known)
    (a, b), (c, d) = jnp.where(slides.are_edges, -np.eye(2, dtype=gap.dtype), stiffness)
    determinant = jnp.where(a * d == b * c, jnp.inf, a * d - b * c)
    unknown = dot(jnp.array([[d, -b], [-c, a]]) / determinant, offset)
    turn, slide = jnp.where(slides.are_edges, known, unknown), jnp.where(slides.are_edges, unknown, 0)
    shares = _SIDES[:, None] * (slides.are_on_b == (_SIDES[:, None] > 0)) * slide
    moved += rotate_back(rolls.swapaxes(0, 1), turn) + rotate_back(slides.directions, shares)
    return (normal, arms), (rotate_back(duals, turn), moved)


def moving_with_poses(gap: Array, features: Features, normal: Array, arms: Array) -> Array:
    """The gap, changing by the work of a unit force along the normal, at these arms. That needs no linear solve."""

    def slopes(side: int) -> Array:
        # A change dq of a quaternion turns its body by the vector part of 2 dq q* / |q|^2.
        quaternion, torque = features[side].quaternion, _SIDES[side] * cross(arms[side], normal)
        w, axis = quaternion[0], quaternion[1:]
        return 2 / dot(quaternion, quaternion) * jnp.r_[-dot(torque, axis)[None], w * torque + cross(torque, axis)]

    poses = [(own.position, own.quaternion) for own in features]
    return with_partial_derivative(_work_of_poses, gap, poses, (normal, slopes(0), slopes(1)))


def _work_of_poses(poses: Any, held: tuple[Array, Array, Array]) -> Array:
    (position_a, quaternion_a), (position_b, quaternion_b) = poses
    return dot(held[0], position_b - position_a) + dot(held[1], quaternion_a) + dot(held[2], quaternion_b)


def growth(features: Features, normal: Array, arms: Array) -> Array:
    """Zero, with the derivative of how far the two shapes reach along the normal, in their own dimensions."""
    outwards = [
        -side * rotate_back(rotation_matrix(own.quaternion), normal) for side, own in zip(_SIDES, features, strict=True)
    ]
    held = outwards, _coordinates(features, normal, arms)
    return with_partial_derivative(_reach, jnp.zeros((), normal.dtype), features, held)


def _reach(features: Features, held: Any) -> Array:
    sides = zip(features, *held, strict=True)
    return sum(dot(outward, point_at(own.points(outward), coordinates)) for own, outward, coordinates in sides)


def _coordinates(features: Features, normal: Array, arms: Array) -> Array:
    spans = jnp.stack([own.span for own in features])
    return jax.vmap(coordinates_of, (0, 0, None, 0))(triangles_of(features, normal), spans, normal, arms)
