"""Finds a point that keeps the hard rows and breaks the others by the least weighted sum of squares.

It is the proximal method with no cost, in which a soft row is a spring: a fixed penalty that is never recentred.
native/src/qp/least_shift.hpp is the same procedure in C++.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, by_precision, choose, max_norm
from robodiff._common.settings import Settings
from robodiff.qp.equilibration import Scaled
from robodiff.qp.methods.optimality import Progress, measure, proves_infeasible, report_infeasible
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.status import Status


class Finding(NamedTuple):
    progress: Progress  # still running if a point was found
    x: Array
    push: Array  # the multipliers, in scaled units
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
    least_product = by_precision(x, 1e-13, 1e-6)

    def iterate(state: _State) -> _State:
        progress = state.progress
        mu = jnp.where(hard, state.mu, 1 / stiffness)
        subproblem = Subproblem(data, state.x, jnp.where(hard, state.w, 0), state.rho, mu, alpha=1.0)
        point = minimise(subproblem, state.x, state.w, progress.steps_left(settings, ~state.found))
        progress = progress._replace(iterations=progress.iterations + point.steps)

        beyond, dw = jnp.abs(data.violation(data.rows(point.x))), jnp.where(hard, point.w - state.w, 0)
        violation = jnp.maximum(max_norm(jnp.where(hard, beyond, 0)), state.mu * max_norm(dw))
        stretch, move = max_norm(jnp.where(hard, 0, beyond)), max_norm(point.x - state.x)
        size = max_norm(point.x) + 1e-3 * stretch
        hard_rows_hold = violation <= by_precision(x, 1e-11, 2e-6) * size
        # rho * move is the gradient of the sum of squares. Directions in which that is too flat to converge quickly
        # are left to the cost: in a control problem, they are late inputs with a vanishing say in the shift.
        lightest = jnp.min(jnp.where(movable & (beyond > 0), stiffness, 1), initial=1)
        gradient, noticeable = state.rho * move, lightest * max_norm(jnp.where(movable, beyond, 0))
        slow, flat = move > 0.1 * state.move, gradient <= by_precision(x, 1e-6, 1e-4) * noticeable
        converged = (move <= by_precision(x, 1e-12, 1e-6) * size) | (gradient <= 1e-12 * noticeable)
        negligible = stretch <= by_precision(x, 1e-10, 1e-6) * size
        found = hard_rows_hold & (negligible | converged | (flat & (slow | ~point.settled)))

        conflict, certificate = proves_infeasible(problem, point.x, dw)
        progress = report_infeasible(progress, ~hard_rows_hold & conflict, certificate)
        exhausted = ~found & (progress.iterations >= settings.max_iterations)
        progress = choose(exhausted, progress.record(measure(problem, settings, point.x, 0 * dw)), progress)

        # Rounding bounds the product of rho and mu, so the residual that lags gets the stronger pull.
        weaken = ~flat & (slow | (state.rho > by_precision(x, 2e-5, 2e-3)))
        rho = jnp.where(weaken, jnp.maximum(0.01 * state.rho, least_product), state.rho)
        usual_mu = by_precision(x, 1e-5, 1e-3)
        lags = ~hard_rows_hold & (violation > 0.1 * state.violation) & (state.mu <= 2 * usual_mu)
        least_mu = jnp.where(lags, by_precision(x, 1e-12, 1e-5), jnp.minimum(state.mu, usual_mu))
        mu = jnp.maximum(0.01 * state.mu, least_mu)
        rho = jnp.where(lags & (flat | (violation > 1e-6 * size)), jnp.maximum(rho, least_product / mu), rho)
        mu = jnp.maximum(mu, jnp.minimum(0.01 * least_product / rho, 1e-3))
        rho, mu = choose(point.settled, (rho, mu), (state.rho, state.mu))
        progress = progress.finish(exhausted, Status.MAX_ITER)
        return _State(progress, point.x, point.w, rho, mu, violation, move, found)

    progress = progress.finish(jnp.any(hard & (data.lower > data.upper)), Status.PRIMAL_INFEASIBLE)
    rho, mu, unknown = jnp.array([1e-3, 1e-2, jnp.inf], x.dtype)
    start = _State(progress, x, jnp.zeros_like(weights), rho, mu, unknown, unknown, jnp.array(False))
    end = lax.while_loop(lambda state: state.progress.running & ~state.found, iterate, start)
    return Finding(end.progress, end.x, end.w, end.w * heaviest * problem.row_scale)
