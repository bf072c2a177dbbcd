"""The kernels' points of contact, with derivatives. native/src/collision/patch.hpp says how they are chosen."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, with_derivative_of
from robodiff._common.vectors import cross, dot, length
from robodiff._common.xla.platforms import by_platform
from robodiff.collision import kernels
from robodiff.collision.derivatives import follow
from robodiff.collision.features import dual_basis, feature_of, slides_of, triangles_of
from robodiff.collision.members import Member
from robodiff.collision.witness import refuse_curved
from robodiff.pose import Pose

_LEVEL = 1e-4  # rad. The corners of a cap that is this level do not turn with the normal.
_VERTEX_OF_B, _CROSSING = 1, 2


def find_patch(count: int, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> tuple[Array, Array, Array, Array]:
    """The arrays of `Contacts`."""
    placed = (a, pose_a), (b, pose_b)
    search = functools.partial(kernels.search, False, count)
    found, patch = by_platform(search, _refuse, *lax.stop_gradient((a, pose_a, b, pose_b)))
    closest = tuple(feature_of(*own, corners) for own, corners in zip(placed, found.corners, strict=True))
    normal, _ = follow(closest, found.gap, found.normal, found.arms)
    rims_turn = [length(cross(pose.rotation[:, 2], normal)) >= _LEVEL for _, pose in placed]

    def meet(row: Array) -> tuple[Array, Array]:
        """Solves  x_b - x_a = gap * normal  for the gap, and for how far the points slide along their features."""
        sides = zip(placed, row[1:].reshape(2, 3), rims_turn, strict=True)
        first, second = (feature_of(*own, corners, turns) for own, corners, turns in sides)
        triangles = triangles_of((first, second), normal)
        directions = slides_of((first, second), triangles, normal).directions
        between = pose_b.position - pose_a.position + triangles[1, 0] - triangles[0, 0]
        across = cross(*directions)
        gap = dot(between, across) / jnp.where(dot(normal, across) == 0, 1, dot(normal, across))
        crossing = dot(dual_basis(directions, normal)[0], between) * directions[0]
        slide = jnp.where(row[0] == _VERTEX_OF_B, between - gap * normal, jnp.where(row[0] == _CROSSING, crossing, 0))
        return triangles[0, 0] + slide, gap

    arms, gaps = jax.vmap(meet)(patch.features)
    gaps = with_derivative_of(jnp.maximum(patch.gaps, found.gap), gaps) - a.radius - b.radius
    positions = pose_a.position + arms + (a.radius + gaps / 2)[:, None] * normal
    return gaps, positions, normal, patch.features[:, 0] >= 0


def _refuse(a: Member, _: Pose, b: Member, __: Pose) -> Any:
    refuse_curved(a, b)
