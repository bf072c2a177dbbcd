"""The least shift (section 6.2.2 of Bambade's thesis on ProxQP):
    minimise  sum of weight * shift^2 / 2  with  lower <= R x - shift <= upper,  and no shift on a hard row.

It is the proximal method with no cost. A soft constraint is a quadratic penalty there, with mu = 1 / weight, and is
never recentred. native/src/qp/least_shift.hpp is its twin in C++.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled
from robodiff.qp.methods.optimality import Progress, measure, proves_infeasible, report_infeasible
from robodiff.qp.methods.penalty_schedule import FALL, FIRST_MU
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.status import Status

SLOW_SHARE = 0.1  # of a residual, that an outer iteration leaves
# When the search has ended. Lengths are beside the size of x, and gradients beside the lightest row's multiplier.
_SHIFT_IN_SIZE, _HARD_ACCURACY, _NO_SHIFT = 1e-3, Threshold(1e-11, 2e-6), Threshold(1e-10, 1e-6)
_FLAT_GRADIENT, _STATIONARY = Threshold(1e-6, 1e-4), Threshold(1e-12, 1e-6)
# Its penalties. With no cost, rho is all the curvature, so in float32 its product with mu is larger than usual.
_FIRST_SEARCH_RHO, _USUAL_SEARCH_RHO, _LEAST_PRODUCT = 1e-3, Threshold(2e-5, 2e-3), Threshold(1e-13, 1e-6)
_USUAL_SEARCH_MU, _LEAST_SEARCH_MU, _MOST_SEARCH_MU = Threshold(1e-5, 1e-3), Threshold(1e-12, 1e-5), 1e-3
_LARGE_VIOLATION = 1e-6


class Finding(NamedTuple):
    progress: Progress  # still running if a point was found
    x: Array
    w: Array  # the multipliers, in scaled units
    shift_multipliers: Array  # in the user's units: for a soft row, its weight times its shift


class _State(NamedTuple):
    progress: Progress
    x: Array
    w: Array
    rho: Array
    mu: Array
    violation: Array
    move: Array
    found: Array


def find_least_shift(problem: Scaled, settings: Settings, progress: Progress, x: Array, weights: Array) -> Finding:
    """`weights` are in the user's units, and infinite for hard rows."""
    data = problem.data._replace(Q=jnp.zeros_like(problem.data.Q), q=jnp.zeros_like(x))
    hard = weights == jnp.inf
    movable = ~hard & ~problem.is_zero_row
    weights = weights / problem.row_scale**2
    heaviest = jnp.where(jnp.any(movable), max_norm(jnp.where(movable, weights, 0)), 1)
    stiffness = weights / heaviest

    def iterate(state: _State) -> _State:
        progress = state.progress
        mu = jnp.where(hard, state.mu, 1 / stiffness)
        subproblem = Subproblem(data, state.x, jnp.where(hard, state.w, 0), state.rho, mu, alpha=1.0)
        point = minimise(subproblem, state.x, state.w, progress.steps_left(settings, ~state.found))
        progress = progress._replace(iterations=progress.iterations + point.steps)

        beyond, dw = jnp.abs(data.violation(data.rows(point.x))), jnp.where(hard, point.w - state.w, 0)
        violation = jnp.maximum(max_norm(jnp.where(hard, beyond, 0)), state.mu * max_norm(dw))
        shift, move = max_norm(jnp.where(hard, 0, beyond)), max_norm(point.x - state.x)
        size = max_norm(point.x) + _SHIFT_IN_SIZE * shift
        hard_rows_hold = violation <= _HARD_ACCURACY.of(x) * size
        # By the subproblem's optimality, the gradient of the sum of squares is rho (x - x0).
        lightest = jnp.min(jnp.where(movable & (beyond > 0), stiffness, 1), initial=1)
        gradient, multiplier = state.rho * move, lightest * max_norm(jnp.where(movable, beyond, 0))
        slow, flat = move > SLOW_SHARE * state.move, gradient <= _FLAT_GRADIENT.of(x) * multiplier
        converged = (move <= _STATIONARY.of(x) * size) | (gradient <= _STATIONARY.float64 * multiplier)
        negligible = shift <= _NO_SHIFT.of(x) * size
        found = hard_rows_hold & (negligible | converged | (flat & (slow | ~point.settled)))

        conflict, certificate = proves_infeasible(problem, point.x, dw)
        progress = report_infeasible(progress, ~hard_rows_hold & conflict, certificate)
        exhausted = ~found & (progress.iterations >= settings.max_iterations)
        progress = choose(exhausted, progress.record(measure(problem, settings, point.x, 0 * dw)), progress)

        hard_rows_lag = ~hard_rows_hold & (violation > SLOW_SHARE * state.violation)
        penalties = _next_penalties(state.rho, state.mu, slow, flat, hard_rows_lag, violation > _LARGE_VIOLATION * size)
        rho, mu = choose(point.settled, penalties, (state.rho, state.mu))
        progress = progress.finish(exhausted, Status.MAX_ITER)
        return _State(progress, point.x, point.w, rho, mu, violation, move, found)

    progress = progress.finish(jnp.any(hard & (data.lower > data.upper)), Status.PRIMAL_INFEASIBLE)
    rho, mu, unknown = jnp.array([_FIRST_SEARCH_RHO, FIRST_MU, jnp.inf], x.dtype)
    start = _State(progress, x, jnp.zeros_like(weights), rho, mu, unknown, unknown, jnp.array(False))
    end = lax.while_loop(lambda state: state.progress.running & ~state.found, iterate, start)
    return Finding(end.progress, end.x, end.w, end.w * heaviest * problem.row_scale)


def _next_penalties(
    rho: Array, mu: Array, slow: Array, flat: Array, hard_rows_lag: Array, violation_is_large: Array
) -> tuple[Array, Array]:
    """Rounding bounds the product of rho and mu, so the residual that lags gets the smaller one."""
    least_product, usual_mu = _LEAST_PRODUCT.of(rho), _USUAL_SEARCH_MU.of(rho)
    rho = jnp.where(~flat & (slow | (rho > _USUAL_SEARCH_RHO.of(rho))), jnp.maximum(FALL * rho, least_product), rho)
    stiffens = hard_rows_lag & (mu <= 2 * usual_mu)
    mu = jnp.maximum(FALL * mu, jnp.where(stiffens, _LEAST_SEARCH_MU.of(mu), jnp.minimum(mu, usual_mu)))
    rho = jnp.where(stiffens & (flat | violation_is_large), jnp.maximum(rho, least_product / mu), rho)
    return rho, jnp.maximum(mu, jnp.minimum(FALL * least_product / rho, _MOST_SEARCH_MU))
