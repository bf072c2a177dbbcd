"""The signed distance between two shapes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array, Scalar, as_kappa, with_derivative_of
from robodiff._common.vectors import rotate, unit
from robodiff.collision.placement import Pair, check_pair, make_pair, over_batch
from robodiff.collision.separation import separate
from robodiff.collision.shapes import HalfSpace, Shape
from robodiff.collision.witness import exact_witness, gap_with_derivative, smooth_witness
from robodiff.pose import Pose


class Distance(NamedTuple):
    """In the world's frame. Without smoothing, point_b - point_a = distance * normal.

    Attributes:
        distance: negative in overlap, where it is minus the shortest move that parts the shapes.
        point_a: (d,), on the surface of a: the closest point, or in overlap the deepest.
        point_b: (d,), likewise on b.
        normal: (d,), of unit length, from a to b. It is the gradient of the distance in b's position.
        status: the `qp.Status` of the solves behind the points, the smoothing and the derivatives.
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
        backend: as for `qp.solve`.
    """
    check_pair(a, pose_a, b, pose_b)
    return _distance(backend, a, pose_a, b, pose_b, as_kappa(kappa))


@functools.partial(jax.jit, static_argnums=0)
def _distance(backend: str, a: Shape, pose_a: Pose, b: Shape, pose_b: Pose, kappa: Array | None) -> Distance:
    if not isinstance(b, HalfSpace):
        return over_batch(functools.partial(_of_pair, backend, kappa), a, pose_a, b, pose_b)
    swapped = _distance(backend, b, pose_b, a, pose_a, kappa)
    return swapped._replace(point_a=swapped.point_b, point_b=swapped.point_a, normal=-swapped.normal)


def _of_pair(backend: str, kappa: Array | None, a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Distance:
    pair = make_pair(a, pose_a, b, pose_b)
    separation = separate(pair)
    witness, solution, status = exact_witness(pair, separation, backend)
    gap = gap_with_derivative(separation.gap, pair, witness)
    # Meeting half-way keeps the two points in line with the normal, whatever the solve's tolerance left.
    middle = (witness.points[0] + pair.from_b(witness.points[1])) / 2
    points = _on_surfaces(pair, middle - gap / 2 * witness.normal, middle + gap / 2 * witness.normal, witness.normal)
    if kappa is not None:
        witness, status = smooth_witness(pair, gap, witness, solution, jnp.asarray(kappa, gap.dtype), backend)
        witness = witness._replace(normal=unit(witness.normal))
        gap = gap_with_derivative(separation.gap, pair, witness)
        smoothed = _on_surfaces(pair, witness.points[0], pair.from_b(witness.points[1]), witness.normal)
        points = with_derivative_of(points, smoothed)
    point_a, point_b = pose_a.apply(points)
    return Distance(gap - sum(pair.radii), point_a, point_b, rotate(pose_a.rotation, witness.normal), status)


def _on_surfaces(pair: Pair, point_a: Array, point_b: Array, normal: Array) -> Array:
    """(2, d), two points of the polytopes, moved out by their radii."""
    radius_a, radius_b = pair.radii
    return jnp.stack([point_a + radius_a * normal, point_b - radius_b * normal])
