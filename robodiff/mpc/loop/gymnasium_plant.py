"""A Gymnasium environment as a plant."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from robodiff.mpc.loop.plant import Reading

if TYPE_CHECKING:
    import gymnasium


class GymnasiumPlant:
    """One episode: the first read resets the environment, each write steps it, and `stop` closes it.

    Args:
        env: the environment. If it has a `dt`, that is the period that the loop must have.
        to_state: gives the state (nx,) from an observation. By default they are the same.
        to_action: gives an action from the input (nu,). By default it is the input in the type of the action space,
            which must then be a Box of that shape.
        seed: for the reset.
        simulated: pass False if the environment drives hardware. An observation then ages from the moment that it is
            returned, and the loop must be paced.

    Attributes:
        env: the environment.
        info: the dictionary that came with the last observation.
        terminated: whether the episode reached a terminal state, such as a fall.
        truncated: whether it was cut off, as by a time limit. Either one ends the loop.
    """

    def __init__(
        self,
        env: "gymnasium.Env",
        *,
        to_state: Callable[[Any], ArrayLike] | None = None,
        to_action: Callable[[np.ndarray], Any] | None = None,
        seed: int | None = None,
        simulated: bool = True,
    ) -> None:
        from gymnasium.spaces import Box

        if to_action is None and not isinstance(env.action_space, Box):
            raise ValueError(f"the action space {env.action_space} is not a Box, so to_action is needed")
        self.env = env
        self.simulated = simulated
        self.period: float | None = getattr(env.unwrapped, "dt", None)
        self.info: dict[str, Any] = {}
        self.terminated = self.truncated = False
        self._to_state = to_state or np.asarray
        self._to_action = to_action or self._as_box
        self._seed = seed
        self._observation: Any = None
        self._observed_at: float | None = None

    def read(self) -> Reading | None:
        if self.terminated or self.truncated:
            return None
        # Resetting any sooner would leave a real robot powered and uncontrolled while the rest is set up.
        if self._observed_at is None:
            self._observation, self.info = self.env.reset(seed=self._seed)
            self._observed_at = time.monotonic()
        age = 0.0 if self.simulated else time.monotonic() - self._observed_at
        return Reading(self._to_state(self._observation), age)

    def write(self, u: np.ndarray) -> None:
        self._observation, _, terminated, truncated, self.info = self.env.step(self._to_action(u))
        self._observed_at = time.monotonic()
        self.terminated, self.truncated = bool(terminated), bool(truncated)

    def stop(self) -> None:
        """Closes the environment. It sends no action, since none is safe for every environment."""
        self.env.close()

    def _as_box(self, u: np.ndarray) -> np.ndarray:
        space = self.env.action_space
        if u.shape != space.shape:
            raise ValueError(f"the environment takes actions of shape {space.shape}, but got {u.shape}; see to_action")
        return u.astype(space.dtype)
