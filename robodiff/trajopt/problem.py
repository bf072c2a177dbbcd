"""What to plan, and the checks on it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from robodiff._common.arrays import as_numbers
from robodiff.trajopt.dynamics import Dynamics, State, as_pytree


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise the sum of cost(x, u, t) over the steps t = 0..T-1, plus final_cost(x) at step T.

    A new cost function compiles only the costs again. One made with `jax.tree_util.Partial` compiles nothing when its
    arrays change, such as a target.

    Attributes:
        dynamics: the system.
        start: the state at step 0. Its floating type is that of the plan.
        cost: gives a scalar, and is twice differentiable by JAX.
        final_cost: likewise; zero by default.
        u_min: (nu,) or a scalar. A limit that is None or infinite is absent.
        u_max: likewise.
    """

    dynamics: Dynamics
    start: State
    cost: Callable[[State, jax.Array, jax.Array], jax.Array]
    final_cost: Callable[[State], jax.Array] | None = None
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise TypeError(
                "dynamics must be trajopt.Dynamics(step) or trajopt.Dynamics.from_scene(scene, dt), "
                f"but is a {type(self.dynamics).__name__}"
            )
        start = np.asarray(self.start) if isinstance(self.start, list) else self.start
        vector = ravel_pytree(start)[0]
        as_numbers("start", vector)
        dtype = jnp.result_type(vector, float)
        checked = {
            "start": jax.tree.map(lambda leaf: np.asarray(leaf, dtype), start),
            "cost": as_pytree("cost", self.cost),
            "final_cost": as_pytree("final_cost", _nothing if self.final_cost is None else self.final_cost),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.start)[0].dtype

    def limits(self, nu: int) -> np.ndarray:
        """(2, nu): the lower and the upper limit of each input."""
        limits = np.empty((2, nu), self.dtype)
        for row, name, absent in zip(limits, ("u_min", "u_max"), (-np.inf, np.inf), strict=True):
            value = getattr(self, name)
            value = as_numbers(name, absent if value is None else value, allow_infinite=True)
            if value.shape not in ((), (nu,)):
                raise ValueError(f"{name} must be a scalar or have shape ({nu},), but has shape {value.shape}")
            row[:] = value
        if np.any((limits[0] > limits[1]) | (limits[0] == np.inf) | (limits[1] == -np.inf)):
            raise ValueError(f"no input lies between u_min = {limits[0]} and u_max = {limits[1]}")
        return limits


def _nothing(_: State) -> float:
    return 0.0
