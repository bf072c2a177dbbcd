"""Distances between many shapes at once."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, Scalar, as_kappa
from robodiff.collision.members import Member
from robodiff.collision.shapes import HalfSpace, Shape, batch_of
from robodiff.collision.signed_distance import Distance, measure
from robodiff.collision.stacking import stack
from robodiff.pose import Pose
from robodiff.qp.internal import resolve_backend


def pairwise_distance(
    shapes: Sequence[Shape] | Shape,
    poses: Sequence[Pose] | Pose,
    pairs: ArrayLike | None = None,
    kappa: Scalar = 0.0,
    backend: str = "auto",
) -> Distance:
    """`distance` for many pairs among n shapes, with a leading axis over the pairs.

    Args:
        shapes: a list of any n shapes, or a batch of n from `stack`.
        poses: a list of n poses, or one with a batch of n.
        pairs: (p, 2), indices of a and of b, not traced. By default every i < j, in the order of
            `itertools.combinations(range(n), 2)`.
        kappa: as for `distance`.
        backend: as for `distance`.
    """
    if isinstance(shapes, Shape):
        if len(batch_of(shapes)) != 1:
            raise ValueError(f"shapes must be a list or have one batch axis, but has the batch {batch_of(shapes)}")
        kinds, batches = [type(shapes)] * batch_of(shapes)[0], [shapes]
    else:
        kinds = [type(shape) for shape in shapes]
        batches = [stack([shape for shape in shapes if type(shape) is kind]) for kind in dict.fromkeys(kinds)]
    count, poses = len(kinds), _as_batch(poses, len(kinds))
    listed = np.asarray(list(itertools.combinations(range(count), 2)) if pairs is None else pairs)
    if (
        listed.dtype.kind not in "iu"
        or listed.shape[1:] != (2,)
        or not listed.size
        or not 0 <= listed.min() <= listed.max() < count
    ):
        raise ValueError(f"pairs must be one or more pairs of indices from 0 to {count - 1}, but is {listed.tolist()}")

    # Each kind of shape is a batch of its own, so that boxes keep their quicker tests.
    batch_index = np.array([list(dict.fromkeys(kinds)).index(kind) for kind in kinds])
    counters: dict[type, itertools.count[int]] = collections.defaultdict(itertools.count)
    place = np.array([next(counters[kind]) for kind in kinds])
    combinations, group = np.unique(batch_index[listed], axis=0, return_inverse=True)
    for i, j in combinations:
        if i == j and isinstance(batches[i], HalfSpace):
            raise ValueError("two half-spaces have no distance: list the pairs, and leave theirs out")
    groups = [listed[group == k] for k in range(len(combinations))]
    parts = [
        Part(Member(batches[i], place[own[:, 0]]), Member(batches[j], place[own[:, 1]]), own)
        for (i, j), own in zip(combinations, groups, strict=True)
    ]
    order = np.argsort(np.argsort(group, kind="stable"))
    return measure_parts(resolve_backend(backend), parts, poses, order, as_kappa(kappa))


class Part(NamedTuple):
    """p pairs between two batches. All but the members' shapes has a leading axis over them."""

    a: Member
    b: Member
    poses: Array  # (p, 2), their indices


@functools.partial(jax.jit, static_argnums=0)
def measure_parts(backend: str, parts: list[Part], poses: Pose, order: Array, kappa: Array | None) -> Distance:
    return over_parts(functools.partial(measure, backend, kappa), parts, poses, order)


def over_parts(query: Callable[[Member, Pose, Member, Pose], Any], parts: list[Part], poses: Pose, order: Array) -> Any:
    """For the parts' pairs in turn, and then in this order."""

    def in_type(array: Array) -> Array:
        return jnp.asarray(array, poses.position.dtype if jnp.issubdtype(array.dtype, jnp.floating) else None)

    def single(a: Member, b: Member, indices: Array) -> Any:
        pose_a, pose_b = (jax.tree.map(lambda array, k=k: in_type(array)[k], poses) for k in indices)
        return query(a, pose_a, b, pose_b)

    each = Member(None, 0, 0, 0)
    results = [jax.vmap(single, (each, each, 0))(*jax.tree.map(in_type, part)) for part in parts]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[order], *results)


def _as_batch(poses: Sequence[Pose] | Pose, count: int) -> Pose:
    if not isinstance(poses, Pose):
        if not poses or not all(isinstance(pose, Pose) for pose in poses):
            raise TypeError("poses must be a robodiff.Pose with a batch axis, or a list of them")
        poses = jax.tree.map(lambda *arrays: jnp.stack(arrays), *poses)
    assert isinstance(poses, Pose)
    batch = np.broadcast_shapes(poses.position.shape[:-1], poses.quaternion.shape[:-1])
    if batch != (count,):
        raise ValueError(f"poses must have a batch of ({count},), one per shape, but has {batch}")
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, array.shape[-1])), poses)
