"""What every query does first: checks two shapes and their poses, and takes the batch apart into single pairs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, length, rotate, rotate_back
from robodiff.collision.shapes import Box, HalfSpace, Shape, batch_of, dimension_of
from robodiff.pose import Pose


class Pair(NamedTuple):
    """Two shapes in the frame of a. If one is a half-space, it is a."""

    a: Any
    b: Any
    rotation: Array  # (d, d), from b's frame
    position: Array  # (d,), of b's origin

    def from_b(self, points: Array) -> Array:
        return rotate(self.rotation, points) + self.position

    @property
    def radii(self) -> tuple[Array, Array]:
        return (0 if self.a.radius is None else self.a.radius), (0 if self.b.radius is None else self.b.radius)

    @property
    def size(self) -> Array:
        """The length against which tolerances are set."""
        return size_of(self.a) + size_of(self.b)


def size_of(shape: Shape) -> Array:
    """How far a polytope reaches from its centre. It has no derivative."""
    if isinstance(shape, HalfSpace):
        return 0
    shape = lax.stop_gradient(shape)
    reach = length(shape.half_size) if isinstance(shape, Box) else length(shape.vertices - shape.centre).max()
    return reach if shape.radius is None else reach + shape.radius


def make_pair(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Pair:
    frame = pose_a.rotation
    return Pair(a, b, compose(frame.T, pose_b.rotation), rotate_back(frame, pose_b.position - pose_a.position))


def check_pair(a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> None:
    for name, value in (("a", a), ("b", b)):
        if not isinstance(value, Shape):
            raise TypeError(f"{name} must be a collision.Polytope or HalfSpace, but is a {type(value).__name__}")
    for name, pose in (("pose_a", pose_a), ("pose_b", pose_b)):
        if not isinstance(pose, Pose):
            raise TypeError(f"{name} must be a robodiff.Pose, but is a {type(pose).__name__}")
    dimensions = dimension_of(a), pose_a.position.shape[-1], dimension_of(b), pose_b.position.shape[-1]
    if len(set(dimensions)) > 1:
        raise ValueError(f"a, pose_a, b and pose_b must have one dimension, but have {dimensions}")
    if isinstance(a, HalfSpace) and isinstance(b, HalfSpace):
        raise ValueError("two half-spaces have no distance: one of a and b must be a Polytope")


def over_batch(query: Callable[..., Any], a: Shape, pose_a: Pose, b: Shape, pose_b: Pose) -> Any:
    """Maps a query on one pair over the batch axes, which broadcast, in the floating type of the positions."""
    dtype = jnp.result_type(pose_a.position, pose_b.position)
    parts = jax.tree.map(
        lambda array: jnp.asarray(array, dtype), (a, *jax.tree.leaves(pose_a), b, *jax.tree.leaves(pose_b))
    )
    batches = [batch_of(part) if isinstance(part, Shape) else part.shape[:-1] for part in parts]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(f"the batches of a, its position and quaternion, and those of b differ: {batches}") from None

    def single(*parts: Any) -> Any:
        return query(parts[0], Pose.tree_unflatten(None, parts[1:3]), parts[3], Pose.tree_unflatten(None, parts[4:]))

    # A part that an axis shares is not copied.
    for axis in range(1, len(batch) + 1):
        if batch[-axis] != 1:
            single = jax.vmap(single, [0 if len(own) >= axis and own[-axis] != 1 else None for own in batches])

    def squeezed(part: Any, own: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda array: array.squeeze([i for i, size in enumerate(own) if size == 1]), part)

    result = single(*map(squeezed, parts, batches))
    return jax.tree.map(lambda array: jnp.expand_dims(array, [i for i, size in enumerate(batch) if size == 1]), result)
