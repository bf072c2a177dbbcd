"""The signed distance between two shapes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, Scalar, as_kappa, with_derivative_of
from robodiff._common.vectors import compose, rotate, rotate_back
from robodiff.collision import kernels, witness
from robodiff.collision.derivatives import follow, growth, moving_with_poses
from robodiff.collision.features import feature_of, padded
from robodiff.collision.members import Member
from robodiff.collision.placement import check_pair, over_batch
from robodiff.collision.shapes import HalfSpace, Shape
from robodiff.collision.smoothing import Side, smooth
from robodiff.pose import Pose
from robodiff.qp.internal import dispatch, resolve_backend


class Distance(NamedTuple):
    """In the world's frame. Without smoothing, point_b - point_a = distance * normal.

    Attributes:
        distance: negative in overlap, where it is minus the shortest move that parts the shapes.
        point_a: (d,), on the surface of a: the closest point, or in overlap the deepest.
        point_b: (d,), likewise on b.
        normal: (d,), of unit length, from a to b. It is the gradient of the distance in b's position.
        status: the `qp.Status` of the search for the points, and of the smoothing.
    """

    distance: jax.Array
    point_a: jax.Array
    point_b: jax.Array
    normal: jax.Array
    status: jax.Array


def distance(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose, kappa: Scalar = 0.0, backend: str = "auto") -> Distance:
    """The signed distance, its witness points and its normal. Batch axes of the shapes and poses broadcast.

    It works under jit and vmap, and has finite derivatives in both modes, in the poses and the shapes' dimensions.

    Args:
        a: a shape, in its own frame.
        pose_a: from that frame to the world's.
        b: the other shape. At most one of the two is a half-space.
        pose_b: its pose.
        kappa: a length squared. Above zero the normal and all derivatives turn smoothly round edges and corners, over
            about its square root. The distance and the points stay exact.
        backend: as for `qp.solve`. The kernels use GJK and EPA. Plain JAX suits hulls of tens of vertices, and has no
            cylinders or ellipsoids.
    """
    check_pair(a, pose_a, b, pose_b)
    return _distance(resolve_backend(backend), a, pose_a, b, pose_b, as_kappa(kappa))


@functools.partial(jax.jit, static_argnums=0)
def _distance(backend: str, a: Shape, pose_a: Pose, b: Shape, pose_b: Pose, kappa: Array | None) -> Distance:
    def single(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Distance:
        return measure(backend, kappa, Member(a), pose_a, Member(b), pose_b)

    return over_batch(single, a, pose_a, b, pose_b)


def measure(backend: str, kappa: Array | None, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> Distance:
    """Of one pair, whose arrays have one floating type."""
    if isinstance(b.shapes, HalfSpace):
        swapped = measure(backend, kappa, b, pose_b, a, pose_a)
        return swapped._replace(point_a=swapped.point_b, point_b=swapped.point_a, normal=-swapped.normal)
    found, d = _search(backend, kappa is not None, a, pose_a, b, pose_b), len(pose_a.position)
    features = feature_of(a, pose_a, found.corners[0]), feature_of(b, pose_b, found.corners[1])
    normal, arms = follow(features, found.gap, padded(found.normal), padded(found.arms))
    grown = growth(features, normal, arms)
    gap = moving_with_poses(found.gap, features, normal, arms) - grown
    normal, (arm_a, arm_b), radii = normal[:d], arms[:, :d], a.radius + b.radius
    arms = jnp.stack([arm_a + a.radius * normal, arm_b - b.radius * normal])
    if kappa is None:
        return Distance(gap - radii, arms[0] + pose_a.position, arms[1] + pose_b.position, normal, found.status)

    frame, other = pose_a.rotation, pose_b.rotation
    sides = (
        Side(a, rotate_back(frame, arm_a), rotate_back(frame, normal), found.faces[0]),
        Side(b, rotate_back(other, arm_b), -rotate_back(other, normal), found.faces[1]),
    )
    rotation, position = compose(frame.T, other), rotate_back(frame, pose_b.position - pose_a.position)
    smoothed, status = smooth(sides, rotation, position, gap, grown, jnp.asarray(kappa, gap.dtype), backend)
    on_a, on_b = smoothed.points[0], rotate(rotation, smoothed.points[1]) + position
    normal, levers = rotate(frame, smoothed.normal), rotate(frame, jnp.stack([on_b, on_b - position]))
    gap = moving_with_poses(found.gap, features, padded(normal), padded(levers)) - smoothed.growth
    # The points keep their exact values. Seen from a, they move as the smoothed ones do.
    exact = jnp.stack([arms[0], arms[1] + pose_b.position - pose_a.position])
    moving = jnp.stack([on_a + a.radius * smoothed.normal, on_b - b.radius * smoothed.normal])
    carrier = pose_a.apply(with_derivative_of(rotate_back(frame, exact), moving))
    points = with_derivative_of(jnp.stack([pose_a.position, pose_b.position]) + arms, carrier)
    return Distance(gap - radii, points[0], points[1], normal, jnp.maximum(found.status, status))


def _search(backend: str, with_faces: bool, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> kernels.Found:
    with_faces, operands = with_faces and (a.may_be_large or b.may_be_large), lax.stop_gradient((a, pose_a, b, pose_b))
    plain = functools.partial(witness.search, backend, with_faces)
    if backend == "jax" or not kernels.has_kernel(a, b):
        return plain(*operands)
    return dispatch(backend, lambda *placed: kernels.search(with_faces, 0, *placed)[0], plain, *operands)
