"""What to do when the constraints cannot all hold: the user's options, and their numbers per row."""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, as_real_array


@dataclasses.dataclass(frozen=True, eq=False)
class ClosestFeasible:
    """If the constraints cannot all hold, move their limits as little as possible and solve that problem.

    The shift minimises sum(weights * shift**2), whatever the cost. Rows count as in `Solution.shift`: those of A,
    then of G, then one per variable if there are bounds. Both attributes can also go by block, under the names
    "A", "G" and "bounds": `ClosestFeasible(weights={"G": 10.0}, hard=["A"])`.

    Attributes:
        weights: positive; a scalar, one per row, or a dictionary of either by block. Rows left out weigh one.
        hard: the rows that never move: a Boolean per row, row indices, or names of blocks. If they conflict among
            themselves, the problem is PRIMAL_INFEASIBLE.
    """

    weights: ArrayLike | dict[str, Any] = 1.0
    hard: ArrayLike | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Elastic:
    """Let inequalities and bounds be broken at a price: the cost gains sum(penalty * |shift|).

    A feasible problem keeps its solution if each penalty exceeds the row's multiplier. Unlike a sum of squares, this
    tends to break few rows, and trades the violation against the cost. It works with `InteriorPoint` and `Proximal`.

    Attributes:
        penalty: positive, in units of cost per unit of the row; infinite for a hard row. It is differentiable. Give a
            scalar for all of G and the bounds; one per row of G, which leaves the bounds hard; one per entry of
            `Solution.shift`; or a dictionary by block, such as {"G": 10.0}, in which what is left out is hard.
    """

    penalty: ArrayLike | dict[str, Any]


Recovery = ClosestFeasible | Elastic


def numbers_per_row(recover: Recovery | None, blocks: dict[str, slice], xp: ModuleType) -> tuple[Array, Array]:
    """The weights of `ClosestFeasible` and the penalties of `Elastic`: None if unused, infinite on hard rows."""
    if recover is None:
        return None, None
    if isinstance(recover, ClosestFeasible):
        weights = _per_row("weights", 1.0 if recover.weights is None else recover.weights, blocks, 1.0, xp)
        return xp.where(_hard_rows(recover.hard, blocks), xp.inf, weights), None
    if not isinstance(recover, Elastic):
        raise TypeError(f"recover must be None, qp.ClosestFeasible() or qp.Elastic(penalty), but is {recover!r}")
    penalty: Array = recover.penalty
    if not isinstance(penalty, dict):
        penalty = as_real_array("penalty", penalty)
        if penalty.ndim == 0:
            penalty = {"G": penalty, "bounds": penalty}
        elif penalty.shape == (blocks["G"].stop - blocks["G"].start,):
            penalty = {"G": penalty}
    return None, _per_row("penalty", penalty, blocks, np.inf, xp)


def _per_row(name: str, values: Array, blocks: dict[str, slice], default: float, xp: ModuleType) -> Array:
    """Positive numbers given as a scalar, per row or by block, as a vector over the rows."""
    if not isinstance(values, dict):
        return _sized(name, values, blocks["bounds"].stop, xp)
    _check_blocks(name, list(values), blocks)
    sizes = {key: rows.stop - rows.start for key, rows in blocks.items()}
    return xp.concatenate([_sized(f"{name}[{key!r}]", values.get(key, default), sizes[key], xp) for key in blocks])


def _sized(name: str, values: Array, size: int, xp: ModuleType) -> Array:
    array = as_real_array(name, values)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), an entry per row, but has {array.shape}")
    if not isinstance(array, jax.core.Tracer) and not np.all(np.asarray(array) > 0):
        raise ValueError(f"{name} must be positive, but is {array}")
    return xp.broadcast_to(array, (size,))


def _check_blocks(name: str, names: list[str], blocks: dict[str, slice]) -> None:
    for key in names:
        if key not in blocks:
            raise ValueError(f"{name} names the block {key!r}, but the blocks are {', '.join(map(repr, blocks))}")


def _hard_rows(hard: Array, blocks: dict[str, slice]) -> Array:
    mask = np.zeros(blocks["bounds"].stop, bool)
    hard = [] if hard is None else [hard] if isinstance(hard, str) else hard
    if isinstance(hard, list | tuple | set) and all(isinstance(name, str) for name in hard):
        _check_blocks("hard", list(hard), blocks)
        for name in hard:
            mask[blocks[name]] = True
        return mask
    array = as_real_array("hard", hard)
    if array.dtype == bool and array.shape in ((), mask.shape):
        return array
    if array.dtype.kind in "iu" and array.ndim == 1 and np.all((-mask.size <= array) & (array < mask.size)):
        mask[np.asarray(array)] = True
        return mask
    raise ValueError(f"hard must be {mask.size} Booleans, indices below {mask.size} or names of blocks, but is {hard}")
