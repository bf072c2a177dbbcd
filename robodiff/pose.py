"""Where a body is."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, as_numbers, is_traced, module_of
from robodiff._common.vectors import rotate, rotation_matrix


@jax.tree_util.register_pytree_with_keys_class
class Pose:
    """The transform from a body's frame to the world's, in three dimensions or two. A pytree.

    Leading axes make a batch. Results that depend on a pose have the floating type of its position.

    Args:
        position: (..., 3) or (..., 2), of the body's origin in the world, in m.
        quaternion: (..., 4) as w, x, y, z. It need not have unit length. No rotation by default.
        angle: (...), in rad about the z axis, in place of a quaternion. A pose in the plane can turn in no other way.
    """

    position: EitherArray
    quaternion: EitherArray

    def __init__(
        self, position: ArrayLike, quaternion: ArrayLike | None = None, *, angle: ArrayLike | None = None
    ) -> None:
        is_single = getattr(position, "dtype", None) == np.float32
        position = as_numbers("position", position)
        if position.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"position must have shape (..., 3) or (..., 2), but has {position.shape}")
        if quaternion is None:
            half = as_numbers("angle", 0.0 if angle is None else angle) / 2
            xp = module_of(half)
            quaternion = xp.stack([xp.cos(half), xp.zeros_like(half), xp.zeros_like(half), xp.sin(half)], axis=-1)
        elif angle is not None:
            raise ValueError("give a Pose either a quaternion or an angle, not both")
        quaternion = as_numbers("quaternion", quaternion)
        if quaternion.shape[-1:] != (4,):
            raise ValueError(f"quaternion must have shape (..., 4), but has {quaternion.shape}; or pass angle=")
        if not is_traced(quaternion):
            if not quaternion.any(axis=-1).all():
                raise ValueError("quaternion must not be zero: no rotation is [1, 0, 0, 0]")
            if position.shape[-1] == 2 and quaternion[..., 1:3].any():
                raise ValueError("a pose in the plane turns only about z, so its quaternion's x and y must be zero")
        try:
            np.broadcast_shapes(position.shape[:-1], quaternion.shape[:-1])
        except ValueError:
            raise ValueError(
                f"the batches of position {position.shape} and quaternion {quaternion.shape} differ"
            ) from None
        self.position = position.astype(np.float32) if is_single else position
        self.quaternion = quaternion.astype(np.float32) if is_single else quaternion

    @property
    def rotation(self) -> EitherArray:
        """(..., 3, 3) or (..., 2, 2). Its columns are the body's axes in the world."""
        size = self.position.shape[-1]
        return rotation_matrix(jnp.asarray(self.quaternion))[..., :size, :size]

    def apply(self, points: ArrayLike) -> EitherArray:
        """Takes points (..., 3) or (..., 2) from the body's frame to the world's."""
        return rotate(self.rotation, jnp.asarray(points)) + self.position

    def __repr__(self) -> str:
        return f"Pose({self.position}, {self.quaternion})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("position", "quaternion")], None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Iterable[Array]) -> Self:
        pose = object.__new__(cls)
        pose.position, pose.quaternion = arrays
        return pose
