"""What one control step returns."""

import numpy as np

from robodiff import qp
from robodiff.mpc.solvers.layout import Layout


class Step:
    """The result of one control step. Its arrays are the caller's to keep.

    Attributes:
        u: (nu,), the input to apply. Whatever the status, it is finite and exactly within its limits.
        status: SOLVED; RECOVERED if limits had to move; or, with the best plan found, why the solve stopped.
    """

    __slots__ = ("_layout", "_names", "_result", "status", "u")

    def __init__(self, status: qp.Status, result: np.ndarray, layout: Layout, names: tuple[str, ...]) -> None:
        # The engine packs the entries, their shifts and the iterations. They are unpacked only on request.
        self.u = result[layout.nz : layout.ny]
        self.status = status
        self._result = result
        self._layout = layout
        self._names = names

    @property
    def inputs(self) -> np.ndarray:
        """(horizon, nu), the planned inputs at steps 0..T-1."""
        return self._result[self._layout.inputs]

    @property
    def states(self) -> np.ndarray:
        """(horizon + 1, nx), the states at steps 0..T. The first is the given one, carried through any delay."""
        return self._layout.path(self._result)

    @property
    def shift(self) -> np.ndarray:
        """(horizon, limits), how far each of `problem.limit_names` moved: the upper limit up, or the lower one down.

        Line k is for the states at step k + 1 and the rows at step k. The last line also has the terminal rows.
        """
        return self._layout.by_limit(self._result[self._layout.size :])

    @property
    def moved(self) -> dict[str, float]:
        """The limits that moved, by name, each with its largest shift over the horizon, signed as in `shift`."""
        if self.status is not qp.Status.RECOVERED:
            return {}
        columns = zip(self._names, self.shift.T, strict=True)
        return {name: float(column[np.argmax(abs(column))]) for name, column in columns if column.any()}

    @property
    def iterations(self) -> int:
        """The Newton steps taken."""
        return int(self._result[-1])

    def __repr__(self) -> str:
        return f"Step(u={self.u}, status={self.status.name}, moved={self.moved}, iterations={self.iterations})"
