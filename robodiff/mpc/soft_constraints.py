"""Turns the user's choice of recovery, which goes by the names of limits, into a number per entry of the plan."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from robodiff import qp
from robodiff._common.arrays import Array, module_of
from robodiff.mpc.checks import as_vectors
from robodiff.mpc.problem import Problem
from robodiff.mpc.solvers.layout import layout_of
from robodiff.qp.internal import Recovery

CLOSEST_FEASIBLE = qp.ClosestFeasible()


class Softness(NamedTuple):
    """Per entry, and infinite where it is hard. At most one of the two is not None."""

    weights: Array = None  # of `qp.ClosestFeasible`
    penalty: Array = None  # of `qp.Elastic`


def make_softness(problem: Problem, recover: Recovery | None) -> Softness:
    if recover is None:
        return Softness()
    if isinstance(recover, qp.Elastic):
        xp = module_of(problem.C, recover.penalty)
        return Softness(penalty=_per_entry(problem, _per_limit(problem, "penalty", recover.penalty, np.inf, xp), xp))
    if not isinstance(recover, qp.ClosestFeasible):
        raise TypeError(f"recover must be qp.ClosestFeasible(), qp.Elastic(penalty) or None, but is {recover!r}")
    xp = module_of(problem.C, recover.weights)
    weights = _per_limit(problem, "weights", 1.0 if recover.weights is None else recover.weights, 1.0, xp)
    given: Array = recover.hard
    hard = [] if given is None else [given] if isinstance(given, str) else list(given)
    _check_names(problem, "hard", hard)
    is_hard = np.array([name in hard for name in problem.limit_names])
    return Softness(weights=_per_entry(problem, xp.where(is_hard, np.inf, weights), xp))


def _per_limit(problem: Problem, name: str, values: Array, default: float, xp: ModuleType) -> Array:
    """(T, limits). A row on the inputs alone is an actuator's limit, and is hard unless it has a number of its own."""
    layout, names = layout_of(problem), problem.limit_names
    has_state = xp.any((problem.C != 0).any(axis=-1), axis=tuple(range(problem.C.ndim - 2)))
    may_move = xp.concatenate([np.ones(layout.nx, bool), has_state, np.ones(layout.terminal.size, bool)])

    def positive(label: str, value: Array, size: int) -> Array:
        array = as_vectors(label, value, size, layout.horizon, allow_infinite=True)
        if isinstance(array, np.ndarray) and not np.all(array > 0):
            raise ValueError(f"{label} must be positive, but is {value}")
        return xp.broadcast_to(array, (layout.horizon, size))

    if not isinstance(values, dict):
        numbers = positive(name, values, len(names))
        return xp.where(may_move, numbers, np.inf) if xp.asarray(values).ndim == 0 else numbers
    _check_names(problem, name, list(values))
    defaults = xp.where(may_move, default, np.inf)
    columns = [positive(f"{name}[{key!r}]", values.get(key, defaults[i]), 1) for i, key in enumerate(names)]
    return xp.concatenate(columns, axis=1)


def _per_entry(problem: Problem, numbers: Array, xp: ModuleType) -> Array:
    layout = layout_of(problem)
    states, rows, terminal = xp.hsplit(numbers, [layout.nx, layout.nx + layout.rows.shape[1]])
    return layout.fill(np.inf, [(layout.states, states), (layout.rows, rows), (layout.terminal, terminal[-1])], xp)


def _check_names(problem: Problem, argument: str, names: list[str]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in problem.limit_names:
            known = ", ".join(map(repr, problem.limit_names))
            raise ValueError(f"{argument} must go by the names of limits, {known}, but has {name!r}")
