"""Where each quantity of a plan lies in one flat vector of entries.

The variables come first, as [z_0, u_0, z_1, u_1, ..., z_T]. Here z is the state, followed by the last input if rates
count. Then come the rows and rates of each step, and last the terminal rows.
"""

import functools
from types import ModuleType

import numpy as np

from robodiff.arrays import Array
from robodiff.mpc.arrays import put
from robodiff.mpc.problem import Problem


class Layout:
    """Sizes, and arrays of indices into the entries.

    Attributes:
        start: (nx,), the state at step 0.
        states: (T, nx), at steps 1..T.
        inputs: (T, nu).
        rows: (T, m).
        rates: (T, nu), or (T, 0) if rates have no limits.
        terminal: (k,).
    """

    def __init__(self, horizon: int, sizes: tuple[int, ...], has_rates: bool) -> None:
        nu, nx, rows, rates, terminal = sizes
        self.horizon, self.nx, self.nu = horizon, nx, nu
        self.nz = nx + nu * has_rates
        self.ny = self.nz + nu
        self.variables = horizon * self.ny + self.nz
        self.size = self.variables + horizon * (rows + rates) + terminal

        stages = np.arange((horizon + 1) * self.ny).reshape(horizon + 1, self.ny)
        self.start, self.states, self.inputs = stages[0, :nx], stages[1:, :nx], stages[:-1, self.nz :]
        per_step = self.variables + np.arange(horizon * (rows + rates)).reshape(horizon, rows + rates)
        self.rows, self.rates = np.hsplit(per_step, [rows])
        self.terminal = np.arange(self.size - terminal, self.size)

    def a_step_later(self) -> np.ndarray:
        """For each entry, the index of the same quantity a step later; its own where the plan has none."""
        later, per_step = np.arange(self.size), np.hstack([self.rows, self.rates])
        later[: self.variables - self.ny] += self.ny
        later[per_step[:-1]] = per_step[1:]
        return later

    def path(self, entries: Array) -> Array:
        """(T + 1, nx), the states at steps 0..T."""
        return entries[np.vstack([self.start, self.states])]

    def by_limit(self, entries: Array, xp: ModuleType = np) -> Array:
        """(T, limits), a column per name in `Problem.limit_names`. Terminal rows are zero but for the last line."""
        terminal = xp.pad(entries[self.terminal][None], ((self.horizon - 1, 0), (0, 0)))
        return xp.concatenate([entries[self.states], entries[self.rows], terminal], axis=1)

    def fill(self, default: float, parts: list[tuple[np.ndarray, Array]], xp: ModuleType) -> Array:
        """Entries that hold `default`, but for each part's values at its indices."""
        entries = xp.full(self.size, default)
        for indices, values in parts:
            if indices.size:
                entries = put(entries, indices, values)
        return entries


_shared_layout = functools.lru_cache(maxsize=32)(Layout)


def layout_of(problem: Problem) -> Layout:
    return _shared_layout(problem.horizon, problem._sizes, problem.R_rate is not None or problem._sizes[3] > 0)
