"""Calls GJK and EPA in native/src/bindings/distance_handler.cpp."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.packing import packed
from robodiff.collision.cores import CORES, KINDS, core_arrays
from robodiff.collision.members import NEARBY_FACES, Member
from robodiff.collision.shapes import HalfSpace, dimension_of
from robodiff.pose import Pose


class Found(NamedTuple):
    """What a search finds, for the shapes without their radii. It has no derivative."""

    gap: Array
    normal: Array  # (d,), in the world's frame
    arms: Array  # (2, d), from each shape's origin to its closest point, in the world's axes
    # (2, 3), vertices that span the face where that point lies. For an edge or a vertex, the first fills the rest.
    corners: Array
    status: Array
    faces: Array  # (2, NEARBY_FACES + 1), those of a large hull that pass nearest that point, if they were asked for


class Patch(NamedTuple):
    gaps: Array  # (K,)
    # (K, 7): 0 for a vertex of a, 1 for one of b, 2 where edges cross and -1 if spare; then corners as in `Found`.
    features: Array


def has_kernel(*members: Member) -> bool:
    return all(
        dimension_of(own.shapes) == 3 and not (own.is_hull and not own.shapes.hull.graph.shape[-1]) for own in members
    )


def search(with_faces: bool, points: int, a: Member, pose_a: Pose, b: Member, pose_b: Pose) -> tuple[Found, Patch]:
    """With room for this many points of contact."""
    real = functools.partial(jax.ShapeDtypeStruct, dtype=pose_a.position.dtype)
    whole = functools.partial(jax.ShapeDtypeStruct, dtype=np.int32)
    found = real(()), real((3,)), real((2, 3)), whole((2, 3)), whole(()), whole((2, with_faces * (NEARBY_FACES + 1)))
    results = *found, real((points,)), whole((points, 7))
    # "expand_dims" leaves an operand that the batch shares uncopied.
    call = jax.ffi.ffi_call("robodiff_distance", results, vmap_method="expand_dims")
    *arrays, gaps, features = call(*_operands(a, pose_a), *_operands(b, pose_b), _packed_cores())
    return Found(*arrays), Patch(gaps, features)


def _operands(member: Member, pose: Pose) -> tuple[Array, ...]:
    shapes, index = member.shapes, jnp.asarray(0 if member.row is None else member.row, np.int32)
    is_plane = isinstance(shapes, HalfSpace)
    size = (member.pick(shapes.normal), member.pick(shapes.offset)) if is_plane else (member.stretch, member.radius)
    hulls = [np.zeros((0, 0), member.dtype)] * 5
    if member.is_hull:
        arrays = shapes.vertices, shapes.normals, shapes.hull.bounds, shapes.centre, shapes.hull.graph
        hulls = [array[None] if member.row is None else array for array in arrays]
    return member.kind, *size, pose.position, pose.quaternion, index, *hulls


@functools.cache
def _packed_cores() -> np.ndarray:
    return packed(array for kind in KINDS for array in core_arrays(kind, CORES.get(kind, CORES["sphere"])))
