"""The tests that end a solve: the residuals of the KKT conditions, and Farkas certificates of infeasibility.

See sections 3.1.3 and 3.1.4 of Bambade's thesis on ProxQP. native/src/qp/optimality.hpp is their twin in C++.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.statuses import RUNNING
from robodiff._common.thresholds import Threshold
from robodiff._common.xla.batches import if_needed
from robodiff.qp.equilibration import Scaled
from robodiff.qp.methods import tolerance
from robodiff.qp.solution import Residuals
from robodiff.qp.standard_form import Outcome, StandardForm, product
from robodiff.qp.status import Status

_NEGLIGIBLE_MULTIPLIER = Threshold(1e-9, 1e-6)  # that makes no row active
# Of certificates: of infeasibility, of a falling ray, and of a concave one.
_CERTIFICATE_ACCURACY, _FARKAS_RADIUS = Threshold(1e-12, 2e-6), Threshold(1e7, 1e3)
_LEAST_DESCENT, _MOST_BLOCKING = Threshold(1e-9, 1e-4), Threshold(1e-8, 1e-4)
_LEAST_NEGATIVE_CURVATURE, _MOST_CONCAVE_BLOCKING = 1e-3, Threshold(1e-10, 1e-5)


class Measured(NamedTuple):
    """A point of a scaled problem, and how far it is from optimal."""

    x: Array
    w: Array
    values: Array  # R x
    gradient: Array  # Q x + q + R'w
    residuals: Residuals  # in the user's units
    error: Array  # the worst residual over its tolerance: the point is optimal up to one


class Progress(NamedTuple):
    """What every method carries through its loop."""

    best: Measured
    status: Array
    iterations: Array

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def steps_left(self, settings: Settings, wanted: Array = True) -> Array:
        """Under vmap a loop's body also runs for members that have left it; no steps keeps that cheap."""
        return jnp.where(self.running & wanted, settings.max_iterations - self.iterations, 0)

    def finish(self, where: Array, status: Status) -> "Progress":
        """Ends a solve that is still running, if `where` holds."""
        return self._replace(status=jnp.where(self.running & where, jnp.int32(status), self.status))

    def record(self, point: Measured) -> "Progress":
        """Keeps the point if it is the best so far."""
        better = self.running & (point.error <= self.best.error) & (point.error < jnp.inf)
        return self._replace(best=choose(better, point, self.best))


def print_iteration(settings: Settings, progress: Progress, point: Measured) -> None:
    """The line of `verbose`."""

    def show(running: bool, iterations: int, primal: float, dual: float, gap: float) -> None:
        if running:
            print(f"iteration {iterations:4d}  primal {primal:.2e}  dual {dual:.2e}  gap {gap:.2e}", flush=True)

    if settings.verbose:
        jax.debug.callback(show, progress.running, progress.iterations, *point.residuals)


def begin(problem: Scaled) -> Progress:
    zero_x, zero_w = jnp.zeros_like(problem.data.q), jnp.zeros_like(problem.data.lower)
    unknown = jnp.array(jnp.inf, zero_x.dtype)
    nothing = Measured(zero_x, zero_w, zero_w, zero_x, Residuals(unknown, unknown, unknown), unknown)
    return Progress(nothing, problem.status, jnp.int32(0))


def conclude(problem: Scaled, settings: Settings, progress: Progress) -> Outcome:
    """The `best_outcome` of a method. It is RECOVERED if an elastic row gave way; elastic.py then finds the shift."""
    best, data, status = progress.best, problem.data, progress.status
    if settings.is_default:
        is_lost = (status == Status.SOLVED) & tolerance.is_unresolved(problem, best.x, best.values, best.w)
        status = jnp.where(is_lost, jnp.int32(Status.MAX_ITER), status)
    if data.penalty is not None:
        broken = ~data.is_hard & tolerance.is_broken(problem, settings, best.x, data.violation(best.values))
        status = jnp.where((status == Status.SOLVED) & jnp.any(broken), jnp.int32(Status.RECOVERED), status)
    return best_outcome(problem, progress._replace(status=status))


def best_outcome(problem: Scaled, progress: Progress) -> Outcome:
    """The best point, in the user's units."""
    best = progress.best
    side = active_sides(problem, best, _NEGLIGIBLE_MULTIPLIER.of(best.x))
    x, w = problem.unscale_point(best.x, best.w)
    x = jnp.where(progress.status == Status.DUAL_INFEASIBLE, _unit(x), x)
    w = jnp.where(progress.status == Status.PRIMAL_INFEASIBLE, _unit(w), w)
    zeros = jnp.zeros_like(w)
    return Outcome(x, w, side, zeros, zeros, best.residuals, progress.status, progress.iterations)


def measure(problem: Scaled, settings: Settings, x: Array, w: Array) -> Measured:
    data, relative = problem.data, settings.relative
    hessian_product, values, row_gradient = product(data.Q, x), data.rows(x), data.transposed_rows(w)
    gradient = hessian_product + data.q + row_gradient
    violation = jnp.abs(data.violation(values))
    support = _support_terms(data, w)
    if data.penalty is not None:
        # A row far from giving way is judged as a hard one, since a large penalty would magnify its rounding.
        pays = 2 * jnp.abs(w) >= data.penalty
        support, violation = (
            jnp.append(support, jnp.where(pays, data.penalty, 0) * violation),
            jnp.where(pays, 0, violation),
        )
    quadratic, linear = product(x, hessian_product), product(x, data.q)
    # x'Qx + q'x + support, summed from terms that are small at the end.
    gap = jnp.abs(product(x, gradient) + jnp.sum(support[: w.size] - w * values) + jnp.sum(support[w.size :]))

    size = max_norm(x)
    rounding = settings.is_default * tolerance.dual_rounding(x) * (problem.largest_curvature * size + max_norm(w))
    dual_size = max_norm(jnp.maximum(jnp.maximum(jnp.abs(hessian_product), jnp.abs(row_gradient)), jnp.abs(data.q)))
    gap_size = max_norm(jnp.stack([quadratic, linear, jnp.sum(jnp.abs(support))]))
    most = max(min(tolerance.MOST_WIDENING * relative, tolerance.WIDEST_TOLERANCE), relative)
    inherited = tolerance.row_rounding(x) * problem.origin_size
    checks = (
        (violation, tolerance.row_allowance(problem, settings, x), 1 / problem.row_scale),
        (
            jnp.abs(gradient),
            jnp.minimum(relative * dual_size + rounding, most * dual_size) + inherited * problem.largest_curvature,
            1 / (problem.column_scale * problem.cost_scale),
        ),
        (
            gap,
            jnp.minimum(relative * gap_size + rounding * size, most * gap_size) + inherited * max_norm(w),
            1 / problem.cost_scale,
        ),
    )
    excesses = [
        jnp.max((value - allowed) * jnp.maximum(unit, settings.is_default), initial=0)
        for value, allowed, unit in checks
    ]
    error = jnp.max(jnp.stack(excesses)) / settings.absolute
    if settings.is_default:
        error = jnp.maximum(error, _imbalance(problem, settings, x, w, values, gradient))
    # A NaN or an overflow anywhere in the point reaches the gap.
    error = jnp.where(gap < jnp.inf, error, jnp.inf)
    return Measured(x, w, values, gradient, Residuals(*(max_norm(value * unit) for value, _, unit in checks)), error)


def _imbalance(problem: Scaled, settings: Settings, x: Array, w: Array, values: Array, gradient: Array) -> Array:
    """The dual residual and complementarity, beyond rounding, over allowances that no origin or price widens."""
    data, extent = problem.data, max_norm(x) + problem.origin_size
    # In float32 the rounding of a huge price would swamp every other term, so it counts only where the price acts.
    row_terms = max_norm(w) if x.dtype == jnp.float64 else data._replace(C=jnp.abs(data.C)).transposed_rows(jnp.abs(w))
    unbalanced = jnp.abs(gradient) - tolerance.dual_rounding(x) * (problem.largest_curvature * extent + row_terms)

    at_limit = tolerance.row_allowance(problem, settings, x)
    slack = jnp.where(w > 0, data.upper - values, jnp.where(w < 0, values - data.lower, 0))
    products = jnp.where(data.is_equality, 0, jnp.abs(w) * jnp.maximum(slack - at_limit, 0))
    if data.penalty is not None:
        room = jnp.maximum(data.penalty * (1 - tolerance.dual_rounding(x)) - jnp.abs(w), 0)
        products += jnp.where(2 * jnp.abs(w) >= data.penalty, room, 0) * jnp.maximum(-slack - at_limit, 0)
    worst = jnp.maximum(jnp.max(unbalanced), jnp.sum(products) / tolerance.USUAL_SIZE)
    return worst / (settings.relative * tolerance.usual_gradient(problem))


def active_sides(problem: Scaled, point: Measured, negligible: float) -> Array:
    """+1 or -1 for the equalities and for rows whose multiplier exceeds both their slack and rounding, else 0.

    It is doubled for an elastic row that has given way.
    """
    data, w = problem.data, point.w

    def noise(size: Array, usual: Array) -> Array:
        # A huge price or a far origin hides what is smaller only by its rounding.
        return jnp.maximum(negligible * jnp.minimum(size, usual), min(negligible, tolerance.row_rounding(w)) * size)

    slack, sign = jnp.where(w < 0, point.values - data.lower, data.upper - point.values), jnp.where(w < 0, -1, 1)
    floor = noise(jnp.maximum(max_norm(w), max_norm(data.q)), tolerance.usual_gradient(problem))
    side = jnp.where((jnp.abs(w) > jnp.maximum(slack, floor)) | (data.lower == data.upper), sign, 0)
    if data.penalty is not None:
        room = data.penalty * (1 - tolerance.dual_rounding(w)) - jnp.abs(w)
        side = jnp.where(-slack > jnp.maximum(room, noise(jnp.abs(point.values), tolerance.USUAL_SIZE)), 2 * sign, side)
    return side.astype(w.dtype)


def reject_impossible_rows(problem: Scaled, settings: Settings, progress: Progress) -> Progress:
    """Ends the solve if the limits of a row cross, or exclude the value of a row of zeros."""
    data = problem.data
    excluded = jnp.where(problem.is_zero_row & data.is_hard, data.violation(jnp.zeros_like(data.lower)), 0)
    impossible = jnp.any(data.lower > data.upper) | (max_norm(excluded) > settings.absolute)
    return report_infeasible(progress, impossible, excluded)


def report_infeasible(progress: Progress, where: Array, certificate: Array) -> Progress:
    best = progress.best._replace(w=jnp.where(progress.running & where, certificate, progress.best.w))
    return progress._replace(best=best).finish(where, Status.PRIMAL_INFEASIBLE)


def certify(problem: Scaled, progress: Progress, suspect: Array, x: Array, dx: Array, dw: Array) -> Progress:
    """Ends a suspect solve if its last step proves the problem infeasible or unbounded."""
    infeasible, certificate = proves_infeasible(problem, x, dw)
    progress = report_infeasible(progress, suspect & infeasible, certificate)
    may_run_off = progress.running & suspect & ((problem.smallest_curvature == 0) | problem.is_indefinite)
    unbounded = if_needed(may_run_off, lambda: may_run_off & _proves_unbounded(problem, dx), False)
    best = progress.best._replace(x=jnp.where(unbounded, dx, progress.best.x))
    return progress._replace(best=best).finish(unbounded, Status.DUAL_INFEASIBLE)


def proves_infeasible(problem: Scaled, x: Array, dw: Array) -> tuple[Array, Array]:
    """Whether a change of the multipliers shows that no point of far more than the size of x is feasible (Farkas).

    Also returns that change, cleared where it belongs to an infinite or elastic limit.
    """
    data, accuracy, size = problem.data, _CERTIFICATE_ACCURACY.of(x), max_norm(x)
    dw = jnp.where(jnp.isfinite(_support_terms(data, dw)) & data.is_hard, dw, 0)
    terms = _support_terms(data, dw)
    separation = -jnp.sum(terms)
    noise = accuracy * jnp.sum(jnp.abs(terms) + jnp.abs(dw) * size)
    noise += tolerance.row_rounding(x) * problem.origin_size * jnp.sum(jnp.abs(dw))
    leak = max_norm(data.transposed_rows(dw)) - accuracy * max_norm(dw)
    return (separation > noise) & (separation > _FARKAS_RADIUS.of(x) * (1 + size) * leak), dw


def _proves_unbounded(problem: Scaled, dx: Array) -> Array:
    """Whether the cost falls for ever along dx, with no limit in the way."""
    data = problem.data
    length, descent, q_norm = max_norm(dx), -product(data.q, dx), max_norm(data.q)
    change = data.rows(dx)
    outwards = jnp.where(jnp.where(change > 0, data.upper < jnp.inf, data.lower > -jnp.inf), jnp.abs(change), 0)
    blocked, hessian_product = max_norm(jnp.where(data.is_hard, outwards, 0)), product(data.Q, dx)
    if data.penalty is not None:
        descent -= jnp.sum(jnp.where(data.is_hard, 0, data.penalty) * outwards)
    flat = max_norm(hessian_product) <= _CERTIFICATE_ACCURACY.of(dx) * problem.largest_curvature * length
    descends = (descent > _LEAST_DESCENT.of(dx) * length * q_norm) & (problem.smallest_curvature == 0)
    bends_down = problem.is_indefinite & (
        product(dx, hessian_product) < -_LEAST_NEGATIVE_CURVATURE * problem.convexity_shift * length**2
    )
    slopes_away = descends & flat & (blocked * q_norm <= _MOST_BLOCKING.of(dx) * descent)
    return slopes_away | (bends_down & (blocked <= _MOST_CONCAVE_BLOCKING.of(dx) * length))


def _support_terms(data: StandardForm, w: Array) -> Array:
    return w * jnp.where(w > 0, data.upper, jnp.where(w < 0, data.lower, 0))


def _unit(vector: Array) -> Array:
    norm = max_norm(vector)
    return vector / jnp.where(norm > 0, norm, 1)
