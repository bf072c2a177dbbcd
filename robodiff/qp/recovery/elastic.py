"""Elastic rows in JAX: their shift, and how they take part in derivatives.

An elastic row may break a limit at a penalty per unit, so its multiplier stops at that penalty. Under a barrier, the
row's value at multiplier z lies kappa / z - kappa / (penalty - z) inside the limit.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, with_derivative_of
from robodiff._common.settings import Settings
from robodiff.qp.standard_form import HUGE_LIMIT, Outcome, StandardForm
from robodiff.qp.status import Status


def report_shift(settings: Settings, problem: StandardForm, outcome: Outcome) -> Outcome:
    """Fills in how far the rows gave way. A row whose own limits cross has always done so."""
    beyond, crossed = problem.violation(problem.rows(outcome.x)), problem.lower > problem.upper
    has_crossed = (outcome.status == Status.SOLVED) & jnp.any(crossed & (jnp.abs(beyond) > settings.absolute))
    status = jnp.where(has_crossed, jnp.int32(Status.RECOVERED), outcome.status)
    moves = (status == Status.RECOVERED) & ((jnp.abs(outcome.side) == 2) | crossed)
    return outcome._replace(shift=jnp.where(moves, beyond, 0), status=status)


def change_of_saturated(problem: StandardForm, side: Array) -> Array:
    """Zero, with the derivative of the multipliers of the rows that have given way."""
    saturated = side / 2 * jnp.where(jnp.abs(side) == 2, problem.penalty, 0)
    return saturated - lax.stop_gradient(saturated)


def exact_shift(problem: StandardForm, x: Array, shift: Array) -> Array:
    """The given shift, as a function of the problem and of x."""
    beyond = jnp.where(shift != 0, problem.rows(x) - jnp.where(shift > 0, problem.upper, problem.lower), 0)
    return with_derivative_of(shift, beyond)


def central_shift(problem: StandardForm, x: Array, kappa: Array) -> Array:
    """How far the rows give way on the central path, for a kappa above zero."""
    values, soft = problem.rows(x), problem.penalty < jnp.inf
    width = kappa / jnp.where(soft, problem.penalty, 1)

    def give(value: Array, limit: Array) -> Array:
        present = soft & (limit < HUGE_LIMIT)
        half = (value - jnp.where(present, limit, 0)) / 2
        return jnp.where(present, half + jnp.hypot(half, width) + width, 0)

    above, below = give(values, problem.upper), give(-values, -problem.lower)
    return jnp.where(problem.lower > problem.upper, jnp.where(above >= below, above, -below), above - below)


def central_slack(problem: StandardForm, kappa: Array, soft: Array, side: Array, w: Array, values: Array) -> Array:
    """How far inside the limit on its `side` a soft row lies on the central path, given its multiplier.

    With two limits, w is the difference of their multipliers, and the two slacks add up to the width. That has no
    closed form. Two Newton steps from the root, which `values` give, leave it in place and get its derivatives right
    to third order.
    """
    kappa, penalty = jnp.where(kappa > 0, kappa, 1), jnp.where(soft, problem.penalty, 2)
    multiplier = jnp.where(soft, side * w, 1)

    def slack_and_slope(z: Array) -> tuple[Array, Array]:
        room = jnp.maximum(penalty - z, jnp.finfo(z.dtype).eps * penalty)
        return kappa / z - kappa / room, -kappa / z / z - kappa / room / room

    two_sided = soft & (problem.lower > -HUGE_LIMIT) & (problem.upper < HUGE_LIMIT)
    lower, upper = jnp.where(two_sided, problem.lower, 0), jnp.where(two_sided, problem.upper, 0)
    far_slack = jnp.where(two_sided, jnp.where(side > 0, values - lower, upper - values), 0)
    scaled = far_slack * penalty / (2 * kappa)
    far = lax.stop_gradient(jnp.where(two_sided, penalty / (1 + scaled + jnp.hypot(scaled, 1)), 0))
    for _ in range(2):
        near_slack, near_slope = slack_and_slope(multiplier + far)
        far_slack, far_slope = slack_and_slope(jnp.where(two_sided, far, 1))
        far -= jnp.where(two_sided, (near_slack + far_slack - (upper - lower)) / (near_slope + far_slope), 0)
    return slack_and_slope(multiplier + far)[0]
