"""A linear-quadratic control problem with limits."""

import copy
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, MatrixLike, OptionalArray
from robodiff.mpc.checks import (
    as_matrices,
    as_vectors,
    as_weights,
    at_step,
    check_cross_term,
    check_dynamics,
    check_order,
    count_rows,
)
from robodiff.mpc.lqr import Stage, lqr_weight
from robodiff.mpc.tightening import as_tightening

# Each pair of limits, under the name of what it limits.
LIMITS = {
    "inputs": ("u_min", "u_max"),
    "states": ("x_min", "x_max"),
    "rows": ("e_min", "e"),
    "rates": ("du_min", "du_max"),
    "terminal": ("e_terminal_min", "e_terminal"),
}
# A step of even a small plant takes some 20 kB, and a longer horizon is most likely a slip of units.
_MOST_STEPS = 100_000
_DECIDE_TERMINAL = ("A", "B", "Q", "R", "Q_terminal", "R_rate", "S", "C_output", "Q_output")
MATRICES = (*_DECIDE_TERMINAL, "C", "D", "C_terminal")
_ARRAYS = (*MATRICES, "c", "tightening", *(name for pair in LIMITS.values() for name in pair))
_STATIC = ("horizon", "delay", "blocks", "limit_names", "_sizes", "_terminal_rule")


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimise sum(u'Ru, steps 0..T-1) + sum(x'Qx, steps 1..T-1) + x'Q_terminal x at step T. A pytree.

    The next state is A x + B u + c. State limits and Q count at steps 1..T, and all else at steps 0..T-1. Any array but
    the terminal ones may vary with the step, along a leading axis of length T. A weight may be a scalar or a diagonal,
    a matrix sparse, and a limit a scalar; a limit that is None or infinite is absent. The attributes are the arguments,
    as read-only float64 arrays or, where JAX traces them, as JAX arrays, whose values cannot be checked.

    Args:
        A: (nx, nx), in discrete time; see `discretize` and `linearize`.
        B: (nx, nu), or (nx,) for one input.
        Q: (nx, nx), positive semidefinite.
        R: (nu, nu), positive semidefinite.
        horizon: T, the number of steps, at most 100,000.
        Q_terminal: (nx, nx); Q by default. "lqr" takes the cost of going on for ever with the last step's model and
            weights, the last references and no limits. With `R_rate` that cost is (nx + nu, nx + nu), on the state
            and the last input.
        u_min: (nu,).
        u_max: (nu,).
        x_min: (nx,).
        x_max: (nx,).
        c: (nx,), the drift of the state in one step.
        C: (m, nx), for the rows e_min <= C x + D u <= e. At step 0 they meet the given state.
        D: (m, nu). One of C and D may be left out.
        e: (m,).
        e_min: (m,).
        C_terminal: (k, nx), for the rows e_terminal_min <= C_terminal x <= e_terminal at step T.
        e_terminal: (k,).
        e_terminal_min: (k,). Equal limits make an equality.
        R_rate: (nu, nu), adds du'R_rate du, where du is the input minus the one a step before.
        du_min: (nu,), per step.
        du_max: (nu,), per step.
        delay: the whole steps from reading a state until the input that answers it takes effect.
        state_names: a name for each state's limits, for `Step.moved` and for recovery; "x[0]", ... by default.
        row_names: likewise; "row[0]", ... by default.
        terminal_names: likewise; "terminal[0]", ... by default.
        S: (nx, nu), adds 2 x'S u at steps 0..T-1. With that step's Q and R it must be positive semidefinite.
        C_output: (ny, nx), for the outputs y = C_output x at steps 1..T.
        Q_output: (ny, ny), adds y'Q_output y wherever Q counts. The outputs' reference is then `y_ref`.
        blocks: move blocking: for how many steps each input is held, such as [1, 1, 2, 4]. The last input is held to
            the end of the horizon.
        tightening: by the name of a state or a row, how far its limits draw in, in its own units. A number grows from
            nothing at the first step to that much at the last; an array has one per step. This keeps a reserve with
            which the plant can come back from a limit. The attribute is (T, nx + m).

    Attributes:
        limit_names: the names of the states, the rows and the terminal rows, in that order.

    Raises:
        ValueError: an argument has the wrong shape, is not finite or lacks its partner, a weight is indefinite, or
            limits cross.
    """

    A: EitherArray
    B: EitherArray
    Q: EitherArray
    R: EitherArray
    Q_terminal: EitherArray
    u_min: EitherArray
    u_max: EitherArray
    x_min: EitherArray
    x_max: EitherArray
    c: EitherArray
    C: EitherArray
    D: EitherArray
    e: EitherArray
    e_min: EitherArray
    C_terminal: EitherArray
    e_terminal: EitherArray
    e_terminal_min: EitherArray
    R_rate: OptionalArray
    du_min: EitherArray
    du_max: EitherArray
    S: OptionalArray = None
    C_output: OptionalArray = None
    Q_output: OptionalArray = None
    tightening: OptionalArray = None
    horizon: int
    delay: int
    blocks: tuple[int, ...] | None = None  # their lengths add up to the horizon
    limit_names: tuple[str, ...]
    _sizes: tuple[int, ...]  # how many limits of each kind in LIMITS a step has
    _terminal_rule: str | None  # how Q_terminal follows the rest: "Q", "lqr", or not at all

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike,
        R: MatrixLike,
        horizon: int,
        Q_terminal: MatrixLike | str | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        *,
        c: ArrayLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        e: ArrayLike | None = None,
        e_min: ArrayLike | None = None,
        C_terminal: MatrixLike | None = None,
        e_terminal: ArrayLike | None = None,
        e_terminal_min: ArrayLike | None = None,
        R_rate: MatrixLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        delay: int = 0,
        state_names: Sequence[str] | None = None,
        row_names: Sequence[str] | None = None,
        terminal_names: Sequence[str] | None = None,
        S: MatrixLike | None = None,
        C_output: MatrixLike | None = None,
        Q_output: MatrixLike | None = None,
        blocks: Sequence[int] | None = None,
        tightening: dict[str, ArrayLike] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _ARRAYS}
        for name, count, least in (("horizon", horizon, 1), ("delay", delay, 0)):
            if not isinstance(count, numbers.Integral) or count < least:
                raise ValueError(f"{name} must be a whole number of steps, {least} or more, but is {count!r}")
            if int(count) > _MOST_STEPS:
                raise ValueError(f"{name} must be at most {_MOST_STEPS:,} steps, but is {count:,}")
        nx, nu = check_dynamics(A, B)[1].shape[-2:]
        rows = _count_limited_rows(given, {"C": nx, "D": nu}, LIMITS["rows"])
        terminal = _count_limited_rows(given, {"C_terminal": nx}, LIMITS["terminal"])
        rates = 0 if du_min is None and du_max is None else nu
        names = _names("state", state_names, nx) + _names("row", row_names, rows)
        names += _names("terminal", terminal_names, terminal)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"each limit needs a name of its own, but {repeated[0]!r} names several")
        vars(self).update(
            horizon=int(horizon), delay=int(delay), blocks=_whole_blocks(blocks, horizon), limit_names=names
        )
        vars(self).update(_sizes=(nu, nx, rows, rates, terminal))
        self._take(given)

    def replace(self, **arrays: MatrixLike | None) -> Self:
        """A copy with some arrays replaced, such as `replace(A=A, e=e)`. They keep their sizes but may vary by step.

        A `Q_terminal` that was left out or is "lqr" follows the new arrays.
        """
        if unknown := arrays.keys() - _ARRAYS:
            raise ValueError(f"{min(unknown)} cannot be replaced; the arrays of a Problem are {', '.join(_ARRAYS)}")
        for kind, size in zip(LIMITS, self._sizes, strict=True):
            if size == 0 and (absent := arrays.keys() & LIMITS[kind]):
                raise ValueError(f"{min(absent)} cannot be replaced, because the problem was made without such limits")
        changed = copy.copy(self)
        changed._take(arrays)
        return changed

    @property
    def _state_weight(self) -> Array:
        """Q, and what the outputs add to it."""
        if self.C_output is None:
            return self.Q
        return self.Q + self.C_output.mT @ self.Q_output @ self.C_output

    def _checked(self) -> Self:
        """A copy in NumPy's float64. A JAX transformation or an optimiser may have left the arrays unchecked."""
        checked = copy.copy(self)
        checked._take({name: getattr(self, name) for name in _ARRAYS if name != "Q_terminal"})
        vars(checked)["Q_terminal"] = as_weights("Q_terminal", self.Q_terminal, len(self.Q_terminal), None)
        return checked

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem does not change: use problem.replace({name}=...) or Controller.update")

    def __repr__(self) -> str:
        nu, nx, rows, _, terminal = self._sizes
        return f"Problem(nx={nx}, nu={nu}, horizon={self.horizon}, rows={rows}, terminal rows={terminal})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], tuple[Any, ...]]:
        arrays = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _ARRAYS]
        return arrays, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Iterable[Array]) -> Self:
        problem = object.__new__(cls)
        vars(problem).update(zip(_ARRAYS + _STATIC, (*arrays, *static), strict=True))
        return problem

    def _take(self, given: dict[str, Array]) -> None:
        (nu, nx, rows, _, terminal), steps, own = self._sizes, self.horizon, vars(self)
        shapes = {"A": (nx, nx), "B": (nx, nu), "C": (rows, nx), "D": (rows, nu), "C_terminal": (terminal, nx)}
        for name, value in given.items():
            if name in shapes:
                value = np.zeros(shapes[name]) if value is None and name not in ("A", "B") else value
                own[name] = as_matrices(name, value, shapes[name], None if name == "C_terminal" else steps)
            elif name in ("Q", "R", "R_rate"):
                absent = value is None and name == "R_rate"
                own[name] = None if absent else as_weights(name, value, nx if name == "Q" else nu, steps)
            elif name == "S":
                own[name] = None if value is None else as_matrices(name, value, (nx, nu), steps)
            elif name == "tightening":
                own[name] = as_tightening(value, self.limit_names[: nx + rows], steps)
            elif name == "c":
                own[name] = as_vectors(name, 0.0 if value is None else value, nx, steps)
        for (kind, (low, high)), size in zip(LIMITS.items(), self._sizes, strict=True):
            if low in given or high in given:
                for name, infinite in ((low, -np.inf), (high, np.inf)):
                    if name in given:
                        value = infinite if given[name] is None else given[name]
                        own[name] = as_vectors(name, value, size, None if kind == "terminal" else steps, True)
                check_order(low, own[low], high, own[high])
        if "C_output" in given or "Q_output" in given:
            self._take_outputs(given.get("C_output", self.C_output), given.get("Q_output", self.Q_output))
        if not given.keys().isdisjoint(_DECIDE_TERMINAL):
            check_cross_term(self._state_weight, self.R, self.S)
            self._take_terminal_weight(given)
        for name in (*given, "Q_terminal"):
            if isinstance(own[name], np.ndarray):
                own[name].flags.writeable = False

    def _take_outputs(self, matrix: Array, weight: Array) -> None:
        if (matrix is None) != (weight is None):
            raise ValueError("outputs need both a matrix, C_output, and a weight, Q_output")
        if matrix is not None:
            nx = self._sizes[1]
            count = count_rows("C_output", matrix, nx)
            matrix = as_matrices("C_output", matrix, (count, nx), self.horizon)
            weight = as_weights("Q_output", weight, count, self.horizon)
        vars(self).update(C_output=matrix, Q_output=weight)

    def _last_stage(self) -> Stage:
        """The model and the weights that "lqr" goes on with."""
        matrices = self.A, self.B, self._state_weight, self.R, self.S, self.R_rate
        return Stage(*(None if matrix is None else at_step(matrix, 2, -1) for matrix in matrices))

    def _take_terminal_weight(self, given: dict[str, Array]) -> None:
        own = vars(self)
        if "Q_terminal" in given:
            value = given["Q_terminal"]
            if isinstance(value, str) and value != "lqr":
                raise ValueError(f"Q_terminal must be a weight, None or 'lqr', but is {value!r}")
            own["_terminal_rule"] = "Q" if value is None else value if isinstance(value, str) else None
            if self._terminal_rule is None:
                own["Q_terminal"] = as_weights("Q_terminal", value, self._sizes[1], None)
        if self._terminal_rule == "Q" and not given.keys().isdisjoint(("Q", "Q_terminal", "C_output", "Q_output")):
            own["Q_terminal"] = at_step(self._state_weight, 2, -1)
        elif self._terminal_rule == "lqr":
            own["Q_terminal"] = lqr_weight(self._last_stage())
        elif self._terminal_rule is None and self.Q.ndim == 3:
            raise ValueError("Q varies by step, so its last entry is the terminal weight: leave Q_terminal out")


def _count_limited_rows(given: dict[str, Array], widths: dict[str, int], limits: tuple[str, str]) -> int:
    matrices = [name for name in widths if given[name] is not None]
    if bool(matrices) != any(given[name] is not None for name in limits):
        raise ValueError(f"rows need both a matrix, {' or '.join(widths)}, and a limit, {' or '.join(limits[::-1])}")
    return count_rows(matrices[0], given[matrices[0]], widths[matrices[0]]) if matrices else 0


def _whole_blocks(blocks: Sequence[int] | None, horizon: int) -> tuple[int, ...] | None:
    """With the last one stretched to the horizon. None if no input is held."""
    if blocks is None:
        return None
    lengths = np.asarray(blocks)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or not lengths.size or lengths.min() < 1:
        raise ValueError(f"blocks must be a list of whole numbers of steps, one or more each, but is {blocks!r}")
    if lengths.sum() > horizon:
        raise ValueError(f"blocks must fit in the horizon of {horizon} steps, but add up to {lengths.sum()}")
    return None if len(lengths) == horizon else (*lengths[:-1].tolist(), int(horizon - lengths[:-1].sum()))


def _names(kind: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{'x' if kind == 'state' else kind}[{i}]" for i in range(count))
    if isinstance(names, str) or len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{kind}_names must be a list of {count} strings, but is {names!r}")
    return tuple(names)
