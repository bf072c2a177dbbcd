"""Distances between many shapes at once."""

import collections
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, Scalar, as_kappa
from robodiff.collision.shapes import HalfSpace, Shape, batch_of
from robodiff.collision.signed_distance import Distance, distance
from robodiff.collision.stacking import stack
from robodiff.pose import Pose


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
        (batches[i], batches[j], members, place[members]) for (i, j), members in zip(combinations, groups, strict=True)
    ]
    return _distances(backend, parts, poses, np.argsort(np.argsort(group, kind="stable")), as_kappa(kappa))


@functools.partial(jax.jit, static_argnums=0)
def _distances(backend: str, parts: list[tuple], poses: Pose, order: Array, kappa: Array | None) -> Distance:
    def take(batch: Array, indices: Array) -> Array:
        return jax.tree.map(lambda array: array[indices], batch)

    results = []
    for a, b, members, places in parts:
        placed = take(a, places[:, 0]), take(poses, members[:, 0]), take(b, places[:, 1]), take(poses, members[:, 1])
        results.append(distance(*placed, 0.0 if kappa is None else kappa, backend))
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
