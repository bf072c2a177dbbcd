"""Where each quantity of a plan lies in one flat vector of entries.

The variables come first, as [z_0, u_0, z_1, u_1, ..., z_T]. Here z is the state, followed by the last input if rates
count or inputs are held. Then come the rows and rates of each step, and last the terminal rows.
"""

import functools
from types import ModuleType

import numpy as np

from robodiff._common.arrays import Array
from robodiff.mpc.checks import put
from robodiff.mpc.problem import Problem


class Layout:
    """Sizes, and arrays of indices into the entries.

    Attributes:
        start: (nx,), the state at step 0.
        states: (T, nx), at steps 1..T.
        inputs: (T, nu). The steps of a block share the entries of its first; their own are idle, and stay at zero.
        is_held: (T,), whether a step repeats the input before it.
        rows: (T, m).
        rates: (T, nu), or (T, 0) if rates have no limits.
        terminal: (k,).
    """

    def __init__(self, horizon: int, sizes: tuple[int, ...], has_rates: bool, blocks: tuple[int, ...] | None) -> None:
        nu, nx, rows, rates, terminal = sizes
        self.horizon, self.nx, self.nu = horizon, nx, nu
        self.nz = nx + nu * (has_rates or blocks is not None)
        self.ny = self.nz + nu
        self.variables = horizon * self.ny + self.nz
        self.size = self.variables + horizon * (rows + rates) + terminal

        stages = np.arange((horizon + 1) * self.ny).reshape(horizon + 1, self.ny)
        self.start, self.states, self.inputs = stages[0, :nx], stages[1:, :nx], stages[:-1, self.nz :]
        first = np.arange(horizon) if blocks is None else np.repeat(np.cumsum((0, *blocks[:-1])), blocks)
        self.inputs, self.is_held, self.has_blocks = self.inputs[first], first < np.arange(horizon), blocks is not None
        per_step = self.variables + np.arange(horizon * (rows + rates)).reshape(horizon, rows + rates)
        self.rows, self.rates = np.hsplit(per_step, [rows])
        self.terminal = np.arange(self.size - terminal, self.size)

    def a_step_later(self) -> np.ndarray:
        """For each entry, the index of the same quantity a step later; its own where the plan has none."""
        later, per_step = np.arange(self.size), np.hstack([self.rows, self.rates])
        later[: self.variables - self.ny] += self.ny
        later[per_step[:-1]] = per_step[1:]
        return later

    @functools.cached_property
    def selectors(self) -> tuple[np.ndarray, ...]:
        """The matrices that pick from a stage's variables the state, the last input, the input and an idle input.

        With blocks, the last two vary by step.
        """
        state, last_input, own = np.vsplit(np.eye(self.ny), [self.nx, self.nz])
        if not self.has_blocks:
            return state, last_input, own, 0 * own
        is_held = self.is_held[:, None, None]
        return state, last_input, np.where(is_held, last_input, own), is_held * own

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
    has_rates = problem.R_rate is not None or problem._sizes[3] > 0
    return _shared_layout(problem.horizon, problem._sizes, has_rates, problem.blocks)
