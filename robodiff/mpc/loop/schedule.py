"""When the control loop's ticks are due, and how many were missed."""

import math
from typing import Protocol

TIME_ROUNDING = 1e-6  # of a step. Times this close are equal, such as 1 / 3 and 0.3333333.


class Clock(Protocol):
    """The part of the `time` module that the loop uses."""

    def monotonic(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


def whole_steps(seconds: float, step: float) -> int:
    """How many steps fit, where rounding error does not make 0.3 / 0.1 less than three."""
    return math.floor(seconds / step + TIME_ROUNDING)


class Schedule:
    """Slots of one period each, from the moment of construction. A tick's deadline is the end of its slot.

    Slot k starts at k times the period whatever came before, so errors in sleeping do not add up.

    Attributes:
        slot: the index of the present slot.
        missed: the slots in which no tick was completed.
    """

    def __init__(self, period: float, clock: Clock, paced: bool) -> None:
        self.slot = 0
        self.missed = 0
        self._period = period
        self._clock = clock
        self._paced = paced
        self._start = clock.monotonic()

    def elapsed(self) -> float:
        """Seconds on the clock since the start."""
        return self._clock.monotonic() - self._start

    def remaining(self) -> float:
        """Seconds to the deadline: negative after it, and infinite if unpaced."""
        return (self.slot + 1) * self._period - self.elapsed() if self._paced else math.inf

    def complete(self) -> None:
        """Marks the end of this tick's work."""
        self.missed += self.remaining() < 0

    def wait(self, end: float) -> None:
        """Moves on to the next slot that is not already over, or to the slot `end` if that comes first."""
        if not self._paced:
            self.slot += 1
            return
        if (remaining := self.remaining()) > 0:
            self._clock.sleep(remaining)
        # Catching up on lost slots would send the plant a burst of commands.
        following = self.slot + 1
        self.slot = int(min(max(following, whole_steps(self.elapsed(), self._period)), end))
        self.missed += self.slot - following
