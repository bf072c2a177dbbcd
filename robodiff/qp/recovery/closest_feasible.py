"""Recovery from infeasibility: finds the least shift of the limits, then solves the shifted problem.

native/src/qp/closest_feasible.hpp is its twin in C++.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled
from robodiff.qp.methods.optimality import Progress, begin, conclude, measure, reject_impossible_rows
from robodiff.qp.methods.penalty_schedule import STIFFEST_MU
from robodiff.qp.methods.proximal import Proximal, ProximalState, iterate_proximal, starting_point
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.methods.tolerance import is_broken, is_unresolved
from robodiff.qp.recovery.least_shift import SLOW_SHARE, Finding, find_least_shift
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

_STIFF_MU = Threshold(1e-6, 1e-3)  # at which a feasible problem converges quickly
_FAR_ANSWER, _ORIGIN_BITS = Threshold(1e3, 1e2), Threshold(18, 6)  # to which the origin moves, and how closely
_SHIFT_NOISE = Threshold(1e-11, 2e-6)  # beside the size of x
_BINDING_SHARE = Threshold(1e-6, 1e-4)  # of the largest multiplier or shift
_VALUE_ROUNDING = Threshold(1e-10, 1e-5)  # beside the size of x. A smaller shift does not show that its row binds.
_FIRST_SOFTENING, _NEXT_SOFTENING, _MOST_GIVEN = Threshold(1e3, 10), 100, Threshold(1e-4, 1e-2)  # of `_give_way`


def solve_closest_feasible(
    method: Proximal, settings: Settings, form: StandardForm, x: Array, w: Array, weights: Array
) -> Outcome:
    """`x` and `w` are a warm start, or empty. `weights` are infinite for hard rows."""
    problem = method._prepare(form)
    data, hard = problem.data, weights == jnp.inf
    x, w, warm = starting_point(problem, x, w)
    progress = reject_impossible_rows(problem, settings, begin(problem))
    attempt = iterate_proximal(problem, settings, progress, x, w, warm, give_up_mu=STIFFEST_MU.of(x))
    infeasible = attempt.progress.running | (attempt.progress.status == Status.PRIMAL_INFEASIBLE)
    progress = choose(infeasible, begin(problem)._replace(iterations=attempt.progress.iterations), attempt.progress)

    # Far from the origin, real conflicts would pass for rounding.
    origin = jnp.where(infeasible & settings.is_default, _origin_near(attempt.x), 0)
    whole, problem = problem, problem.translated(origin)
    data = problem.data
    finding = find_least_shift(problem, settings, progress, attempt.x - origin, weights)
    shifted, binds = _shift_limits(problem, finding)
    shifted = choose(infeasible, shifted, problem)
    stiff = _STIFF_MU.of(x)
    state = iterate_proximal(shifted, settings, finding.progress, finding.x, 0 * w, False, stiff, known_feasible=True)
    rested, progress = _give_way(shifted, settings, state, hard)

    best, size = progress.best, max_norm(progress.best.x)
    values = jnp.clip(best.values, rested.data.lower, rested.data.upper)
    shift = jnp.where(hard, 0, data.violation(values))
    shift = jnp.where(jnp.abs(shift) > _SHIFT_NOISE.of(x) * size, shift, 0)
    given = max_norm(shifted.data.violation(values)) / (max_norm(shift) + size)
    has_failed = infeasible & (progress.status == Status.SOLVED) & (given > _MOST_GIVEN.of(x))
    status = jnp.where(has_failed, jnp.int32(Status.MAX_ITER), progress.status)

    # A conflict can be too slight to break the tolerance. One that the user chose must then hold for the gap too.
    unshifted = measure(problem, settings, best.x, best.w)
    moved = jnp.any(is_broken(problem, settings, best.x, shift)) | ((unshifted.error > 1) & (not settings.is_default))
    recovered = infeasible & (status == Status.SOLVED) & moved
    shift_w = jnp.where(binds & recovered, finding.w, 0)
    signed = measure(rested, settings, best.x, _restore_signs(best.w, shift_w, data.lower < data.upper))
    best = choose(recovered, choose(signed.error <= 1, signed, best), choose(status == Status.SOLVED, unshifted, best))

    outcome = conclude(rested, settings, Progress(best, status, progress.iterations))
    is_lost = (outcome.status == Status.SOLVED) & settings.is_default
    is_lost &= is_unresolved(whole, best.x + origin, best.values + whole.data.rows(origin), best.w)
    status = jnp.where(is_lost, jnp.int32(Status.MAX_ITER), outcome.status)
    recovered &= status == Status.SOLVED
    return outcome._replace(
        x=outcome.x + jnp.where(status == Status.DUAL_INFEASIBLE, 0, origin * problem.column_scale),
        shift=jnp.where(recovered, shift / problem.row_scale, 0),
        shift_multipliers=jnp.where(shift_w != 0, finding.shift_multipliers, 0),
        status=jnp.where(recovered, jnp.int32(Status.RECOVERED), status),
    )


def _origin_near(x: Array) -> Array:
    """The leading bits of a far x, or zero. The rest stays in x, which then has a size to judge rounding by."""
    size = max_norm(x)
    grid = jnp.exp2(jnp.floor(jnp.log2(size)) - _ORIGIN_BITS.of(x))
    return jnp.where((size > _FAR_ANSWER.of(x)) & (size < jnp.inf), grid * jnp.round(x / grid), 0)


def _with_limits(problem: Scaled, lower: Array, upper: Array) -> Scaled:
    return problem._replace(data=problem.data._replace(lower=lower, upper=upper))


def _shift_limits(problem: Scaled, finding: Finding) -> tuple[Scaled, Array]:
    """The shifted problem, and the rows that bind the least shift.

    Such a row is at its limit in every point of the shifted problem. Saying so, as an equality, spares the method a
    search for multipliers of the right sign, which can be enormous. Other rows are widened by their rounding, so
    that the shifted problem is feasible exactly.
    """
    data, values = problem.data, problem.data.rows(finding.x)

    def stands_out(sizes: Array, noise: Array) -> Array:
        largest = max_norm(jnp.where(problem.is_zero_row, 0, sizes))
        return jnp.abs(sizes) > _BINDING_SHARE.of(sizes) * largest + noise

    noise = _VALUE_ROUNDING.of(values) * max_norm(finding.x)
    binds = stands_out(finding.w, 0) | stands_out(data.violation(values), noise)
    pinned = binds | (data.lower >= data.upper)
    lower, upper = jnp.minimum(data.lower, values), jnp.maximum(data.upper, values)
    return _with_limits(problem, *choose(pinned, (values, values), (lower, upper))), binds


def _give_way(problem: Scaled, settings: Settings, stalled: ProximalState, hard: Array) -> tuple[Scaled, Progress]:
    """Finishes a solve whose shifted rows are so nearly dependent that their multipliers never settle.

    The soft rows become quadratic penalties about their present multipliers, and their limits move to where the
    minimiser has them.
    """
    data = problem.data
    State = tuple[Progress, tuple[Array, Array], Array]

    def iterate(state: State) -> State:
        progress, _, softness = state
        last = progress.best
        centre, mu = jnp.where(hard, last.w, stalled.w), jnp.where(hard, stalled.mu, softness)
        subproblem = Subproblem(data, last.x, centre, stalled.rho, mu)
        point = minimise(subproblem, last.x, last.w, progress.steps_left(settings))

        values = data.rows(point.x)
        moves = ~hard & ((point.w != 0) | (data.violation(values) != 0))
        limits = choose(moves, (values, values), (data.lower, data.upper))
        measured = measure(_with_limits(problem, *limits), settings, point.x, point.w)
        progress = Progress(measured, progress.status, progress.iterations + point.steps)
        progress = progress.finish(measured.error <= 1, Status.SOLVED)
        progress = progress.finish(progress.iterations >= settings.max_iterations, Status.MAX_ITER)
        is_slow = measured.error > SLOW_SHARE * last.error
        return progress, limits, jnp.where(is_slow, jnp.minimum(_NEXT_SOFTENING * softness, 1), softness)

    best = stalled.progress.best
    resumed = best._replace(x=stalled.x, w=stalled.w, error=jnp.full_like(best.error, jnp.inf))
    progress = stalled.progress._replace(best=choose(stalled.progress.running, resumed, best))
    start = progress, (data.lower, data.upper), _FIRST_SOFTENING.of(best.x) * stalled.mu
    progress, limits, _ = lax.while_loop(lambda state: state[0].running, iterate, start)
    return _with_limits(problem, *limits), progress


def _restore_signs(w: Array, shift_w: Array, is_inequality: Array) -> Array:
    """Adds the least multiple of shift_w, for which R'shift_w = 0, that gives each multiplier its limit's sign."""
    signed = is_inequality & (shift_w != 0)
    w = w + jnp.max(jnp.where(signed, -w / shift_w, 0), initial=0) * shift_w
    return jnp.where(signed & (w * shift_w < 0), 0, w)
