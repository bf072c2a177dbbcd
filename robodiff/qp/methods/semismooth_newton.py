"""One proximal subproblem, minimised by a semi-smooth Newton method with an exact line search.

The merit function is the primal-dual augmented Lagrangian of Bambade's thesis (section 4.1.4), about a centre (x0, w0):
    cost(x) + rho |x - x0|^2 / 2 + sum over rows of excess(t)^2 / (2 alpha mu) + (1 - alpha) mu w^2 / 2,
where t = row value + mu (w0 - (1 - alpha) w) and excess(t) is how far t lies beyond the row's limits.
For an elastic row the square turns into a straight line where its slope reaches the penalty.
native/src/qp/semismooth_newton.hpp is its twin in C++, and updates its factorization where this one factors afresh.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff.qp.kkt.newton_system import factor_augmented
from robodiff.qp.standard_form import StandardForm, product

MAX_STEPS = 50  # of one subproblem
_MERIT_ALPHA = 0.95
_NEGLIGIBLE_STEP = Threshold(1e-26, 1e-13)  # squared, beside the point


class Subproblem(NamedTuple):
    data: StandardForm
    centre_x: Array
    centre_w: Array
    rho: Array
    mu: Array  # a scalar, or one per row
    alpha: float = _MERIT_ALPHA  # must be one if any limits cross


class Iterate(NamedTuple):
    x: Array
    w: Array
    beyond: Array  # whether each row is past each of its kinks; see `_excess`
    steps: Array
    settled: Array  # whether the last step crossed no kink, and so ended at the minimiser


def minimise(problem: Subproblem, x: Array, w: Array, budget: Array) -> Iterate:
    """Takes at most `budget` Newton steps from x and w."""
    data = problem.data
    start = Iterate(x, w, _excess(problem, data.rows(x), w) > 0, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(
        lambda point: ~point.settled & (point.steps < jnp.minimum(budget, MAX_STEPS)),
        lambda point: _step(problem, point),
        start,
    )
    # An unfinished solve can leave multipliers of the wrong sign.
    has_its_sign = data.is_equality | jnp.where(end.w > 0, end.beyond[0], end.beyond[1])
    w = jnp.where(has_its_sign, end.w, 0)
    return end._replace(w=w if data.penalty is None else jnp.clip(w, -data.penalty, data.penalty))


def _excess(problem: Subproblem, values: Array, w: Array) -> Array:
    """How far each row is above its upper limit and below its lower; if elastic, also past where each gives way."""
    t = values + problem.mu * (problem.centre_w - (1 - problem.alpha) * w)
    excess = jnp.stack([t - problem.data.upper, problem.data.lower - t])
    penalty = problem.data.penalty
    return excess if penalty is None else jnp.concatenate([excess, excess - problem.alpha * problem.mu * penalty])


def _step(problem: Subproblem, point: Iterate) -> Iterate:
    data, mu, alpha = problem.data, problem.mu, problem.alpha
    equal, (above, below) = data.is_equality, point.beyond[:2]
    # Passing a limit stiffens a row, and giving way takes that back.
    stiffens = jnp.array([1, 1, -1, -1][: len(point.beyond)], point.x.dtype)[:, None]
    saturated = (
        0.0
        if data.penalty is None
        else jnp.where(point.beyond[2], data.penalty, jnp.where(point.beyond[3], -data.penalty, 0))
    )
    values = data.rows(point.x)

    # Two violated limits act as one of twice the stiffness, half-way between them.
    count = jnp.where(equal, 1, jnp.sum(stiffens * point.beyond, axis=0))
    limit = jnp.where(above & below, (data.lower + data.upper) / 2, jnp.where(above, data.upper, data.lower))
    active = count > 0
    gradient = product(data.Q, point.x) + data.q + problem.rho * (point.x - problem.centre_x)
    offset = jnp.where(active, count / mu * (values - limit + mu * problem.centre_w) - point.w, 0)
    solve = factor_augmented(data, problem.rho, count / mu)
    dx, dv, dw = solve(-gradient - data.transposed_rows(jnp.where(active, point.w, saturated)), offset)
    dw = jnp.where(active, dw, saturated - point.w)

    dt = dv - (1 - alpha) * mu * dw
    stiffness = dt**2 / (alpha * mu)
    curvature = jnp.maximum(product(dx, product(data.Q, dx) + problem.rho * dx), 0)
    curvature += jnp.sum((1 - alpha) * mu * dw**2 + count * stiffness)
    excess, rate = _excess(problem, values, point.w), jnp.stack([dt, -dt] * (len(point.beyond) // 2))
    crosses = ~equal & jnp.where(point.beyond, (rate < 0) & (excess + rate < 0), (rate > 0) & (excess + rate > 0))
    # A step within the rounding of the point crosses kinks only by noise.
    negligible = _NEGLIGIBLE_STEP.of(dx) * (problem.rho + jnp.max(jnp.diagonal(data.Q)))
    crosses &= curvature > negligible * product(point.x, point.x)
    kinks = jnp.where(crosses, jnp.maximum(-excess / rate, 0), 1)
    length, passed = _search_line(
        curvature, kinks, jnp.where(crosses, jnp.where(point.beyond, -stiffens, stiffens) * stiffness, 0)
    )
    flips = crosses & passed
    return Iterate(point.x + length * dx, point.w + length * dw, point.beyond ^ flips, point.steps + 1, ~jnp.any(flips))


def _search_line(curvature: Array, kinks: Array, changes: Array) -> tuple[Array, Array]:
    """The best step length up to one, and which kinks it passes; the merit's curvature changes at each.

    The merit's slope is piecewise linear. On the first piece it vanishes at one, by Newton's equation; starting
    from that, and not from the gradient, avoids dividing rounding errors by a tiny mu.
    """
    ordered, jumps = lax.sort((kinks.ravel(), changes.ravel()), num_keys=1)
    ends = jnp.concatenate([ordered, jnp.ones(1, kinks.dtype)])
    curvatures = curvature + jnp.concatenate([jnp.zeros(1, kinks.dtype), jnp.cumsum(jumps)])
    starts = jnp.concatenate([jnp.zeros(1, kinks.dtype), ordered])
    rises = jnp.concatenate([jnp.zeros(1, kinks.dtype), jnp.cumsum(curvatures * (ends - starts))])
    slopes = rises - curvature  # at the start of each piece, and at one
    piece = jnp.argmax(jnp.append(slopes[1:-1] > 0, True))
    length = jnp.where(slopes[piece + 1] > 0, starts[piece] - slopes[piece] / curvatures[piece], 1)
    return jnp.minimum(length, 1), (kinks <= starts[piece]) & (piece > 0)
