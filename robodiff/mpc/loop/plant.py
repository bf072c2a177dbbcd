"""What the control loop needs from a robot or a simulator."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike


class Reading(NamedTuple):
    """One measurement of a plant.

    Attributes:
        x: (nx,), the state, as the controller's problem orders it; or the measurement of an `OffsetFreeController`.
        age: seconds since it was measured. The loop can tell that a reading is stale only from this.
    """

    x: ArrayLike
    age: float = 0.0


class Plant(Protocol):
    """Anything with these three methods. The loop also looks for three optional members:

    - `simulated`: True if the plant's time moves only in `write`, by one period. Only such a plant can run unpaced.
    - `period`: the seconds that the plant expects between writes. The loop refuses to run at another period.
    - `signals()`: further columns for the log, as a mapping from names to numbers. It is called after each write, gives
      the same names every time, and describes the last reading and the command that answered it.
    """

    def read(self) -> Reading | None:
        """Returns the latest measurement, or None if the plant has ended, as an episode does."""

    def write(self, u: np.ndarray, /) -> None:
        """Applies the input u, of shape (nu,), and holds it until the next write."""

    def stop(self) -> None:
        """Makes the plant safe. It may be called before any read, or after a read or a write that was cut short."""
