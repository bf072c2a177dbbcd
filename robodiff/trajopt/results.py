"""What the optimiser returns."""

import dataclasses
import numbers
from typing import NamedTuple

import jax
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.statuses import BaseStatus
from robodiff.trajopt.dynamics import Dynamics, State
from robodiff.trajopt.problem import Problem


class Status(BaseStatus):
    """Why the search ended. None of them says that the task is done: look at the cost, or at the last state."""

    SOLVED = 0, "The derivatives promise no more. This is a local minimum, or a plateau that needs more smoothing."
    MAX_ITER = 4, "The iterations ran out. Raise max_iter, or start again from this plan."
    STALLED = 9, "The derivatives promise more, but no step gives it. That is usual at a kink, as with contact."
    INVALID_DERIVATIVES = 10, "The rollout is sound, but its derivatives and gains are not finite. Try more smoothing."
    FAILED_ROLLOUT = 11, "Every rollout had a failed step or a cost that is not finite. Try a gentler guess."


class History(NamedTuple):
    """Each field is (iterations + 1, restarts). The first row is for the guesses.

    Attributes:
        cost: of the exact rollout; infinite if it failed. It may rise while the smoothing is annealed.
        step: the share of the Newton step that was taken, or zero.
        regularization: what was added to the inputs' curvature in that iteration, as a multiple of the cost's own.
        progress: of the annealing, from 0 to 1.
    """

    cost: np.ndarray
    step: np.ndarray
    regularization: np.ndarray
    progress: np.ndarray


@dataclasses.dataclass(frozen=True)
class Plan:
    """The best trajectory of any iteration and restart, in NumPy arrays.

    Attributes:
        status: why its restart ended.
        cost: of the exact rollout of `inputs`.
        restart: the index of the guess that it came from.
        states: the start and the state after each step, with a leading axis of T + 1.
        inputs: (T, nu), within the limits.
        gains: (T, nu, n), on tangent vectors from `states`, for the last smoothing. An input at a limit has none.
        history: the convergence record.
        problem: what was solved.
    """

    status: Status
    cost: float
    restart: int
    states: State = dataclasses.field(repr=False)
    inputs: np.ndarray = dataclasses.field(repr=False)
    gains: np.ndarray = dataclasses.field(repr=False)
    history: History = dataclasses.field(repr=False)
    problem: Problem = dataclasses.field(repr=False)

    def state(self, t: int | slice) -> State:
        """The planned state at step t, or a slice of them; -1 is the last."""
        return jax.tree.map(lambda leaf: leaf[t], self.states)

    def control(self, t: int, x: State) -> np.ndarray:
        """(nu,): the input for the measured state x at step t, with feedback and within the limits."""
        if self.status >= Status.INVALID_DERIVATIVES:
            raise ValueError(f"the plan has no feedback law, because it ended with {self.status.name}")
        if not (isinstance(t, numbers.Integral) and 0 <= t < len(self.inputs)):
            raise IndexError(f"t must be a step from 0 to {len(self.inputs) - 1}, but is {t!r}")
        error = np.asarray(_difference(self.problem.dynamics, self.state(t), x))
        return np.clip(self.inputs[t] + self.gains[t] @ error, *self.problem.limits(self.inputs.shape[1]))


@jax.jit
def _difference(dynamics: Dynamics, a: State, b: State) -> Array:
    return dynamics.difference(a, b)
