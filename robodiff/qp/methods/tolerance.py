"""How large a residual may be. native/src/qp/tolerance.hpp is its twin in C++.

A residual is allowed an absolute amount, and a fraction of its terms. Those terms grow with the distance from the
origin and with the largest price, and neither says how accurate x must be. So the default tolerance counts lengths only
up to USUAL_SIZE and gradients only up to `usual_gradient`, and beyond them excuses rounding alone. It must also hold in
scaled units, or any point would solve a problem in tiny units.
"""

import jax.numpy as jnp

from robodiff._common.arrays import Array, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled

USUAL_SIZE = 10.0  # of a scaled x; any more is taken for an offset
_LEAST_STEPS = 1e3  # of the floating type, that tell a limit from a row's value
_ROW_ROUNDINGS, _DUAL_ROUNDINGS = Threshold(32, 4), 8  # in machine epsilons
MOST_WIDENING, WIDEST_TOLERANCE = 1e3, 1e-3  # of a relative tolerance, by rounding


def row_rounding(array: Array) -> float:
    """What rounding may do to a row's value, beside the size of x."""
    return _ROW_ROUNDINGS.of(array) * float(jnp.finfo(array.dtype).eps)


def dual_rounding(array: Array) -> float:
    """What rounding may do to the dual residual, beside the largest of its terms."""
    return _DUAL_ROUNDINGS * float(jnp.finfo(array.dtype).eps)


def usual_gradient(problem: Scaled) -> Array:
    """What the curvature gives over USUAL_SIZE. A linear program has only its smallest price to go by."""
    least_price = jnp.min(jnp.where(problem.data.q == 0, 1, jnp.abs(problem.data.q)), initial=1)
    return USUAL_SIZE * jnp.where(problem.largest_curvature == 0, least_price, problem.largest_curvature)


def row_allowance(problem: Scaled, settings: Settings, x: Array) -> Array:
    """How far a scaled row may pass its limit, on top of the absolute tolerance."""
    size = max_norm(x)
    if not settings.is_default:
        return settings.relative * size
    return settings.relative * jnp.minimum(size, USUAL_SIZE) + row_rounding(x) * (size + problem.origin_size)


def is_broken(problem: Scaled, settings: Settings, x: Array, shift: Array) -> Array:
    """(rows,), whether a scaled shift is beyond the tolerance. By this every kind of recovery says a limit moved."""
    excess = jnp.abs(shift) - row_allowance(problem, settings, x)
    return excess * jnp.maximum(1 / problem.row_scale, settings.is_default) > settings.absolute


def is_unresolved(problem: Scaled, x: Array, values: Array, w: Array) -> Array:
    """Whether the floating type is too coarse, this far out, to tell most slack limits from their rows' values."""
    data, step = problem.data, _LEAST_STEPS * jnp.finfo(x.dtype).eps
    slack = jnp.stack([jnp.where(w > 0, 0, data.upper - values), jnp.where(w < 0, 0, values - data.lower)])
    counts = (slack > 0) & (slack < jnp.inf) & ~data.is_equality
    # The rounding of the largest variable reaches every row through the linear solves.
    near = counts & (slack < step * max_norm(x))
    return (step * max_norm(x) > USUAL_SIZE / _LEAST_STEPS) & (2 * jnp.sum(near) > jnp.sum(counts))
