"""What a simulation takes and gives."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, OptionalArray
from robodiff._common.statuses import BaseStatus


class Status(BaseStatus):
    """How a step ended. A greater number is worse."""

    SOLVED = 0, "The step obeys its contact model."
    RECOVERED = 1, "Not all constraints can hold. Wedged overlaps were kept from growing, and equalities gave way."
    MAX_ITER = 4, "The contact solver did not converge, and its best point was taken. Try a shorter step."
    NON_CONVEX = 6, "A mass, inertia, damping or gain is negative. Check the scene's parameters."
    INVALID_DATA = 7, "The state, the control or the scene holds a NaN. Look for the first step that failed."
    CONTACT_OVERFLOW = 8, "The JAX back end left out a contact that mattered. Raise the model's max_contacts."
    NO_EQUILIBRIUM = 13, "No quasistatic motion balances the forces: a servo is too weak for its load. Nothing moved."


@jax.tree_util.register_pytree_with_keys_class
class State:
    """Positions and velocities in MuJoCo's layout. A pytree.

    Attributes:
        qpos: (nq,). A free joint has its position in the world and a quaternion as w, x, y, z.
        qvel: (nv,). A free joint has its velocity in the world's frame, and its angular velocity in the body's.
        status: the `Status` of the step that led here. It is held as a float, so that a State can be differentiated.
        act: (na,), the activations of the actuators that have dynamics. It is None, and no leaf, in a scene without
            any. A step takes None for zeros.
    """

    qpos: EitherArray
    qvel: EitherArray
    status: EitherArray
    act: OptionalArray = None

    def __init__(self, qpos: ArrayLike, qvel: ArrayLike, status: ArrayLike = 0, act: ArrayLike | None = None) -> None:
        self.qpos = jnp.asarray(qpos, jnp.result_type(jnp.asarray(qpos), float))
        self.qvel = jnp.asarray(qvel, self.qpos.dtype)
        self.status = jnp.broadcast_to(jnp.asarray(status, self.qpos.dtype), self.qpos.shape[:-1])
        if act is not None:
            self.act = jnp.asarray(act, self.qpos.dtype)

    def __repr__(self) -> str:
        act = "" if self.act is None else f", act={self.act}"
        return f"State(qpos={self.qpos}, qvel={self.qvel}, status={self.status}{act})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        names = ("qpos", "qvel", "status", "act")[: 3 + ("act" in vars(self))]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Iterable[Array]) -> Self:
        state = object.__new__(cls)
        state.qpos, state.qvel, state.status, *act = arrays
        if act:
            (state.act,) = act
        return state


class Forces(NamedTuple):
    """The K contact points that a step looked at, in the world's frame, where they were at its start.

    Where several points share a load, as under a box, only their sum is determined.

    Attributes:
        geoms: (K, 2), indices into `scene.structure.geom_names`; -1 for a spare place, which has no force.
        position: (K, 3), in m.
        distance: (K,), in m, negative in overlap.
        force: (K, 3), in N: the mean over the step, of the first geom on the second.
    """

    geoms: EitherArray
    position: EitherArray
    distance: EitherArray
    force: EitherArray


class Path(NamedTuple):
    """The outcome of each of T steps. The starting state is not among them.

    Attributes:
        qpos: (T, nq).
        qvel: (T, nv).
        status: (T,), integers of `Status`.
        forces: with a leading axis of T.
        act: (T, na), or None in a scene with no activations. It is not among the items of the tuple.
    """

    qpos: EitherArray
    qvel: EitherArray
    status: EitherArray
    forces: Forces

    @property
    def act(self) -> OptionalArray:
        return getattr(self, "_act", None)

    def tally(self) -> dict[Status, int]:
        """How many steps ended in each way, from the best to the worst. It does not work under jit."""
        return {Status(status): int(count) for status, count in enumerate(np.bincount(np.ravel(self.status))) if count}


@jax.tree_util.register_pytree_node_class
class ActivatedPath(Path):
    """A Path that has activations, and still unpacks into four."""

    _act: Array

    @classmethod
    def of(cls, path: Iterable[Any], act: Array) -> Self:
        activated = cls(*path)
        activated._act = act
        return activated

    def _replace(self, **changes: Any) -> Self:
        act = changes.pop("act", self.act)
        return self.of(Path(*self)._replace(**changes), act)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.act), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> Self:
        *path, act = parts
        return cls.of(path, act)
