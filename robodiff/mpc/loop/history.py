"""The inputs that a control loop wrote, as delay compensation and rate limits need them."""

import collections

import numpy as np


class History:
    """A controller remembers one answer per call. That is wrong for a loop that ticks faster than the plan steps, skips
    a tick, or falls back on an older plan.

    Args:
        initial: (steps, nu), the inputs at one to `steps` plan steps before time zero, oldest first.
        plan_step: seconds.
        period: seconds between ticks.
    """

    def __init__(self, initial: np.ndarray, plan_step: float, period: float) -> None:
        self._ages = plan_step * np.arange(len(initial), 0, -1)
        self._jitter = min(period, plan_step) / 2
        self._times = collections.deque(-self._ages)
        self._inputs = collections.deque(initial)

    def add(self, now: float, u: np.ndarray) -> None:
        self._times.append(now)
        self._inputs.append(u.copy())
        while self._times[1] <= now - self._ages[0]:
            self._times.popleft()
            self._inputs.popleft()

    def before(self, now: float) -> np.ndarray:
        """(steps, nu), the input that had last been written at each of the plan steps before `now`."""
        later = np.searchsorted(np.array(self._times), now - self._ages + self._jitter, side="right")
        return np.array([self._inputs[max(index - 1, 0)] for index in later])
