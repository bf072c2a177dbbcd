"""Constraint tightening: limits that draw in along the horizon.

A plan that ends on a limit may have no way back, as when a balancing robot must speed up in order to brake. With later
limits drawn in, no plan can rest there, and each new step is handed the reserve that the last one kept. See Richards
and How, "Robust Stable Model Predictive Control with Constraint Tightening".
"""

from types import ModuleType

import numpy as np

from robodiff._common.arrays import Array, as_positive, module_of
from robodiff.mpc.checks import as_vectors


def as_tightening(value: Array, names: tuple[str, ...], steps: int) -> Array | None:
    """(steps, names), from a dictionary by name or from such an array."""
    if value is None:
        return None
    if not isinstance(value, dict):
        if np.shape(value) != (steps, len(names)):
            raise ValueError(f"tightening must be a dictionary by name, or have shape ({steps}, {len(names)})")
        return as_positive("tightening", value, allow_zero=True)
    if unknown := [name for name in value if name not in names]:
        known = ", ".join(map(repr, names))
        raise ValueError(f"tightening must go by the names of states and rows, {known}, but has {unknown[0]!r}")

    def column(name: str) -> Array:
        label = f"tightening[{name!r}]"
        amount = as_positive(label, value.get(name, 0.0), allow_zero=True)
        amount = amount * np.linspace(0, 1, steps) if amount.ndim == 0 else amount
        return as_vectors(label, amount, 1, steps) * np.ones((steps, 1))

    return module_of(value).concatenate([column(name) for name in names], axis=1)


def tighten(lower: Array, upper: Array, amount: Array, xp: ModuleType) -> tuple[Array, Array]:
    """Limits that would cross meet half-way."""
    is_pair = xp.isfinite(lower) & xp.isfinite(upper)
    width = xp.where(is_pair, xp.where(is_pair, upper, 0) - xp.where(is_pair, lower, 0), np.inf)
    meet = 2 * amount > width
    drawn = lower + xp.where(meet, width / 2, amount)
    return drawn, xp.where(meet, drawn, upper - amount)
