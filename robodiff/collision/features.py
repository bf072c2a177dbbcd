"""The vertex, edge or face on which a closest point lies, as a differentiable function of its shape and pose.

Everything here is in three dimensions. A query in the plane is padded with zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.vectors import cross, dot, length, rotate, rotate_back, rotation_matrix, tangent_to, unit
from robodiff.collision.cores import BOX, CORES, CYLINDER, ELLIPSOID
from robodiff.collision.members import Member
from robodiff.collision.shapes import HalfSpace, dimension_of
from robodiff.pose import Pose

_PARALLEL_ROUNDINGS = 100  # of the sine between two edges, below which they do not cross


class Feature(NamedTuple):
    corners: Array  # (3, 3), before the stretch
    stretch: Array  # (3,)
    span: Array  # 0 for a vertex, 1 for an edge and 2 for a face
    # Whether the corners turn with the normal, as on a cylinder's rim and on an ellipsoid. None if neither can be.
    curves: tuple[Array, Array] | None
    position: Array  # (3,), of the shape
    quaternion: Array

    def points(self, outward: Array) -> Array:
        """(3, 3), the corners in the shape's frame, when this direction of that frame is the normal."""
        if self.curves is None:
            return self.stretch * self.corners
        (x, y, z), (cosine, sine) = self.corners.T, unit((self.stretch * outward)[:2])
        turned = jnp.stack([cosine * x - sine * y, sine * x + cosine * y, z], axis=1)
        corners = jnp.where(
            self.curves[1], unit(self.stretch * outward), jnp.where(self.curves[0], turned, self.corners)
        )
        return self.stretch * corners

    def arms(self, outward: Array) -> Array:
        """The same in the world's axes, for a direction in those."""
        rotation = rotation_matrix(self.quaternion)
        return rotate(rotation, self.points(rotate_back(rotation, outward)))


Features = tuple[Feature, Feature]


class Slides(NamedTuple):
    """The two directions, square to the normal, that locate where the features meet."""

    directions: Array  # (2, 3), of unit length
    are_edges: Array  # (2,), whether a closest point is free to slide that way. If not, the normal is free to turn.
    are_on_b: Array  # (2,), whose point that is


def padded(vectors: Array) -> Array:
    return jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def feature_of(member: Member, pose: Pose, corners: Array, rim_turns: Array | None = None) -> Feature:
    """By default, a cylinder's corners turn unless they span a cap."""
    span, curves = (corners[1] != corners[0]).astype(np.int32) + (corners[2] != corners[0]), None
    if member.may_be_curved:
        curves = (member.kind == CYLINDER) & (span < 2 if rim_turns is None else rim_turns), member.kind == ELLIPSOID
    points = padded(unit_corners(member, corners))
    return Feature(points, padded(member.stretch), span, curves, padded(pose.position), pose.quaternion)


def unit_corners(member: Member, corners: Array) -> Array:
    """(n, d), before the stretch, of vertices that are numbered as in cores.py or as in the hull."""
    shapes, dimension = member.shapes, dimension_of(member.shapes)
    if isinstance(shapes, HalfSpace):
        normal = padded(member.pick(shapes.normal))
        steps = jnp.stack([0 * normal, tangent_to(normal), cross(normal, tangent_to(normal))])
        return (member.pick(shapes.offset) * normal + steps[corners])[:, :dimension]
    of_box = (2 * (corners[:, None] >> np.arange(dimension, dtype=np.int32) & 1) - 1).astype(member.dtype)
    if not member.is_hull:
        return of_box
    points = member.pick(shapes.vertices, corners)
    if member.may_be_curved:
        of_cylinder = jnp.asarray(CORES["cylinder"].vertices, member.dtype)[corners]
        points = jnp.where(member.kind == CYLINDER, of_cylinder, points)
    return jnp.where(member.kind == BOX, of_box, points) if member.is_mixed else points


def triangles_of(features: Features, normal: Array) -> Array:
    """(2, 3, 3), the arms of both."""
    return jnp.stack([features[0].arms(normal), features[1].arms(-normal)])


def slides_of(features: Features, triangles: Array, normal: Array) -> Slides:
    """Where features are parallel, only the larger one's count, and the other's point stays where it is."""
    (of_a, of_b), (span_a, span_b) = unit(triangles[:, 1:] - triangles[:, :1]), (own.span for own in features)
    is_on_b = span_b > span_a
    edges, span = jnp.where(is_on_b, of_b, of_a), jnp.maximum(span_a, span_b)
    is_skew = length(cross(of_a[0], of_b[0])) > _PARALLEL_ROUNDINGS * jnp.finfo(normal.dtype).eps
    crosses = (span_a == 1) & (span_b == 1) & is_skew
    directions = _completed(jnp.stack([edges[0], jnp.where(crosses, of_b[0], edges[1])]), span + crosses, normal)
    return Slides(directions, span + crosses > np.arange(2), jnp.stack([is_on_b, is_on_b | crosses]))


def coordinates_of(triangle: Array, span: Array, normal: Array, point: Array) -> Array:
    """(2,): how far along the triangle's first two edges a point lies."""
    duals = dual_basis(_completed(triangle[1:] - triangle[0], span, normal), normal)
    return jnp.where(span > np.arange(2), dot(duals, point - triangle[0]), 0)


def point_at(triangle: Array, coordinates: Array) -> Array:
    return triangle[0] + rotate_back(triangle[1:] - triangle[0], coordinates)


def dual_basis(directions: Array, normal: Array) -> Array:
    """(2, 3), square to the normal. Each has a product of one with its own direction, and of zero with the other."""
    duals = jnp.stack([cross(directions[1], normal), cross(normal, directions[0])])
    area = dot(duals[0], directions[0])
    return duals / jnp.where(area == 0, jnp.inf, area)


def _completed(edges: Array, count: Array, normal: Array) -> Array:
    first = jnp.where(count > 0, edges[0], tangent_to(normal))
    return jnp.stack([first, jnp.where(count > 1, edges[1], cross(normal, first))])
