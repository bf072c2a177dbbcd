"""Makes a solver's outcome differentiable: exactly, smoothed by a barrier, and through recovery."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, with_derivative_of
from robodiff._common.settings import make_settings
from robodiff._common.tangents import tangent_of
from robodiff.qp.derivatives.implicit import Law, Root, follow
from robodiff.qp.kernels import call_relaxation, dispatch
from robodiff.qp.methods.central_path import solve_central_path
from robodiff.qp.recovery import elastic
from robodiff.qp.standard_form import HUGE_LIMIT, Outcome, StandardForm
from robodiff.qp.status import Status, has_point

CENTRAL_PATH_ITERATIONS = 60


def exact_point(backend: str, problem: StandardForm, outcome: Outcome) -> Outcome:
    """The outcome, moving with the problem so that the active rows stay at their limits."""
    return _follow_rows(_at_limit, outcome.side, backend, problem, outcome)


def central_point(backend: str, problem: StandardForm, kappa: Array, outcome: Outcome, polish: bool) -> Outcome:
    """The differentiable point of the central path, found from a solution. Where kappa is zero, that solution."""
    settings = make_settings(kappa.dtype, None, None, CENTRAL_PATH_ITERATIONS, polish)
    moves, positive_kappa = (kappa > 0) & has_point(outcome.status), jnp.where(kappa > 0, kappa, 1)
    operands = lax.stop_gradient((problem, outcome.x, outcome.w, positive_kappa[None]))
    kernel, plain = functools.partial(call_relaxation, settings), functools.partial(solve_central_path, settings)
    central = dispatch(backend, kernel, plain, *operands)

    # Half-way between two limits a row has no multiplier, and yet takes part.
    side = jnp.where(central.w < 0, -1, (central.w > 0) | _is_two_sided(problem)).astype(kappa.dtype)
    status = jnp.where(central.status == Status.SOLVED, outcome.status, central.status)
    central = choose(moves, central._replace(side=side, status=status, shift=outcome.shift), outcome)
    values = None if problem.penalty is None else lax.stop_gradient(problem.rows(central.x))
    central = _follow_rows(_under_barrier, (central.side, jnp.maximum(kappa, 0), values), backend, problem, central)
    if problem.penalty is None:
        return central
    return central._replace(
        shift=jnp.where(moves, elastic.central_shift(_finite(problem), central.x, positive_kappa), central.shift)
    )


def smoothed_point(backend: str, problem: StandardForm, kappa: Array, outcome: Outcome) -> Outcome:
    """The outcome, with the derivatives of the central path. That is only sought if they are needed."""
    x, w, shift = _smoothed(backend, problem, kappa, outcome)
    return outcome._replace(x=x, w=w, shift=shift)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smoothed(backend: str, problem: StandardForm, kappa: Array, outcome: Outcome) -> tuple[Array, Array, Array]:
    return outcome.x, outcome.w, outcome.shift


@functools.partial(_smoothed.defjvp, symbolic_zeros=True)
def _smoothed_jvp(backend: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, kappa, outcome = primals

    def central(problem: StandardForm) -> tuple[Array, Array, Array]:
        point = central_point(backend, problem, kappa, outcome, polish=False)
        return point.x, point.w, point.shift

    return _smoothed(backend, *primals), tangent_of(central, (problem,), tangents[:1])


def pinned_rows(problem: StandardForm, outcome: Outcome) -> Array:
    """The rows that decide the shift. Every point of the shifted problem has them at their limit."""
    return (outcome.status == Status.RECOVERED) & ((outcome.shift_multipliers != 0) | (problem.lower >= problem.upper))


def least_shift(backend: str, problem: StandardForm, weights: Array, outcome: Outcome) -> Array:
    """The outcome's shift, as a function of the problem and the weights.

    It solves a problem of its own, with no cost and a quadratic penalty of the given weight on each soft row.
    """
    pinned = pinned_rows(problem, outcome)
    at_upper = _at_upper(outcome.shift, outcome.shift_multipliers)
    limit = jnp.where(pinned, jnp.where(at_upper, problem.upper, problem.lower), 0)
    value = lax.stop_gradient(limit) + outcome.shift
    between_crossed = (problem.upper < value) & (value < problem.lower)

    no_cost = problem._replace(Q=jnp.zeros_like(problem.Q), q=jnp.zeros_like(problem.q))
    parameters = weights, pinned, at_upper, between_crossed
    root = Root(outcome.x, outcome.shift_multipliers, pinned, outcome.status == Status.RECOVERED)
    _, shift_multipliers = follow(_under_quadratic_penalty, backend, no_cost, parameters, root)
    shift = jnp.where(pinned, _under_quadratic_penalty(problem, parameters, shift_multipliers) - limit, 0)
    return with_derivative_of(outcome.shift, shift)


def shift_limits(problem: StandardForm, shift: Array, pinned: Array, values: Array) -> StandardForm:
    """The problem with each pinned row as an equality at its shifted limit. `values` tell which limit that is."""
    nearer_upper = problem.upper - values <= values - problem.lower
    limit = jnp.where(jnp.where(shift == 0, nearer_upper, shift > 0), problem.upper, problem.lower) + shift
    return problem._replace(
        lower=jnp.where(pinned, limit, problem.lower), upper=jnp.where(pinned, limit, problem.upper)
    )


def _follow_rows(law: Law, parameters: Any, backend: str, problem: StandardForm, outcome: Outcome) -> Outcome:
    root = Root(outcome.x, outcome.w, jnp.abs(outcome.side) == 1, has_point(outcome.status))
    if problem.penalty is None:
        x, w = follow(law, backend, problem, parameters, root)
        return outcome._replace(x=x, w=w)
    # A row that has given way has its penalty for a multiplier, which joins the linear cost.
    saturated, finite = elastic.change_of_saturated(problem, outcome.side * root.usable), _finite(problem)
    x, w = follow(
        law, backend, problem.uncrossed()._replace(q=problem.q + finite.transposed_rows(saturated)), parameters, root
    )
    return outcome._replace(x=x, w=w + saturated, shift=elastic.exact_shift(finite, x, outcome.shift))


def _finite(problem: StandardForm) -> StandardForm:
    """Keeps a NaN in the rows of a failed problem out of its zero derivative."""
    return problem._replace(C=jnp.where(jnp.isfinite(problem.C), problem.C, 0))


def _at_upper(shift: Array, shift_multipliers: Array) -> Array:
    return jnp.where(shift == 0, shift_multipliers >= 0, shift > 0)


def _is_two_sided(problem: StandardForm) -> Array:
    return (problem.lower > -HUGE_LIMIT) & (problem.upper < HUGE_LIMIT)


def _at_limit(problem: StandardForm, side: Array, _: Array) -> Array:
    return jnp.where(side > 0, problem.upper, jnp.where(side < 0, problem.lower, 0))


def _under_barrier(problem: StandardForm, parameters: tuple[Array, ...], w: Array) -> Array:
    """Solves w = kappa / (upper - v) - kappa / (v - lower) for v, stably, and also if a limit is infinite."""
    side, kappa, values = parameters
    two_sided = _is_two_sided(problem)
    width = jnp.where(two_sided, problem.upper, 1) - jnp.where(two_sided, problem.lower, 0)
    smooth = (side != 0) & (width > 0) & (kappa > 0) & problem.is_hard
    centring = jnp.where(smooth & two_sided, 2 * kappa / jnp.where(smooth, width, 1), 0)
    multiplier = jnp.where(smooth, side * w, 1)
    size = lax.stop_gradient(jnp.maximum(centring, multiplier))
    centring, multiplier = centring / size, multiplier / size
    slack = 2 * (kappa / size) / (centring + multiplier + jnp.sqrt(centring**2 + multiplier**2))
    slack = jnp.where(smooth, slack, 0)
    if problem.penalty is not None:
        soft = (side != 0) & (kappa > 0) & (problem.penalty < jnp.inf)
        slack = jnp.where(soft, elastic.central_slack(problem, kappa, soft, side, w, values), slack)
    return _at_limit(problem, side, w) - side * slack


def _under_quadratic_penalty(problem: StandardForm, parameters: tuple[Array, ...], shift_multipliers: Array) -> Array:
    weights, pinned, at_upper, between_crossed = parameters
    limit = jnp.where(pinned, jnp.where(at_upper, problem.upper, problem.lower), 0)
    # Between limits that cross, both are violated.
    rest = jnp.where(between_crossed, (problem.lower + problem.upper) / 2, limit)
    soft = weights < jnp.inf
    return rest + jnp.where(soft, shift_multipliers / (jnp.where(soft, weights, 1) * (1 + between_crossed)), 0)
