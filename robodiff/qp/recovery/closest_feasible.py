"""Recovery from infeasibility: finds the least shift of the limits, then solves the shifted problem.

native/src/qp/closest_feasible.hpp is the same procedure in C++.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, by_precision, choose, max_norm
from robodiff._common.settings import Settings
from robodiff.qp.equilibration import Scaled
from robodiff.qp.methods.optimality import Progress, begin, conclude, measure, reject_impossible_rows
from robodiff.qp.methods.proximal import Proximal, ProximalState, iterate_proximal, starting_point
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.methods.tolerance import is_broken, is_unresolved
from robodiff.qp.recovery.least_shift import Finding, find_least_shift
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

# If `_give_way` moves a limit by more than this, beside the size of x and of the shift, the shift is not the least.
_MOST_GIVEN = 1e-4, 1e-2  # in float64 and in float32


def solve_closest_feasible(
    method: Proximal, settings: Settings, stacked: StandardForm, x: Array, w: Array, weights: Array
) -> Outcome:
    """`x` and `w` are a warm start, or empty. `weights` are infinite for hard rows."""
    problem = method._prepare(stacked)
    data, hard = problem.data, weights == jnp.inf
    x, w, warm = starting_point(problem, x, w)
    progress = reject_impossible_rows(problem, settings, begin(problem))
    attempt = iterate_proximal(problem, settings, progress, x, w, warm, give_up_mu=by_precision(x, 1e-9, 1e-4))
    infeasible = attempt.progress.running | (attempt.progress.status == Status.PRIMAL_INFEASIBLE)
    progress = choose(infeasible, begin(problem)._replace(iterations=attempt.progress.iterations), attempt.progress)

    # Far from the origin, real conflicts would pass for rounding.
    origin = jnp.where(infeasible & settings.is_default, _origin_near(attempt.x), 0)
    whole, problem = problem, problem.translated(origin)
    data = problem.data
    finding = find_least_shift(problem, settings, progress, attempt.x - origin, weights)
    shifted, pushes = _shift_limits(problem, finding)
    shifted = choose(infeasible, shifted, problem)
    stiff = by_precision(x, 1e-6, 1e-3)
    state = iterate_proximal(shifted, settings, finding.progress, finding.x, 0 * w, False, stiff, known_feasible=True)
    rested, progress = _give_way(shifted, settings, state, hard)

    best, size = progress.best, max_norm(progress.best.x)
    values = jnp.clip(best.values, rested.data.lower, rested.data.upper)
    shift = jnp.where(hard, 0, data.violation(values))
    shift = jnp.where(jnp.abs(shift) > by_precision(x, 1e-11, 2e-6) * size, shift, 0)
    given = max_norm(shifted.data.violation(values)) / (max_norm(shift) + size)
    has_failed = infeasible & (progress.status == Status.SOLVED) & (given > by_precision(x, *_MOST_GIVEN))
    status = jnp.where(has_failed, jnp.int32(Status.MAX_ITER), progress.status)

    # A conflict can be too slight to break the tolerance. One that the user chose must then hold for the gap too.
    unshifted = measure(problem, settings, best.x, best.w)
    moved = jnp.any(is_broken(problem, settings, best.x, shift)) | ((unshifted.error > 1) & (not settings.is_default))
    recovered = infeasible & (status == Status.SOLVED) & moved
    push = jnp.where(pushes & recovered, finding.push, 0)
    signed = measure(rested, settings, best.x, _restore_signs(best.w, push, data.lower < data.upper))
    best = choose(recovered, choose(signed.error <= 1, signed, best), choose(status == Status.SOLVED, unshifted, best))

    outcome = conclude(rested, settings, Progress(best, status, progress.iterations))
    is_lost = (outcome.status == Status.SOLVED) & settings.is_default
    is_lost &= is_unresolved(whole, best.x + origin, best.values + whole.data.rows(origin), best.w)
    status = jnp.where(is_lost, jnp.int32(Status.MAX_ITER), outcome.status)
    recovered &= status == Status.SOLVED
    return outcome._replace(
        x=outcome.x + jnp.where(status == Status.DUAL_INFEASIBLE, 0, origin * problem.column_scale),
        shift=jnp.where(recovered, shift / problem.row_scale, 0),
        shift_multipliers=jnp.where(push != 0, finding.shift_multipliers, 0),
        status=jnp.where(recovered, jnp.int32(Status.RECOVERED), status),
    )


def _origin_near(x: Array) -> Array:
    """The leading bits of a far x, or zero. The rest stays in x, which then has a size to judge rounding by."""
    size = max_norm(x)
    grid = jnp.exp2(jnp.floor(jnp.log2(size)) - by_precision(x, 18, 6))
    return jnp.where((size > by_precision(x, 1e3, 1e2)) & (size < jnp.inf), grid * jnp.round(x / grid), 0)


def _with_limits(problem: Scaled, lower: Array, upper: Array) -> Scaled:
    return problem._replace(data=problem.data._replace(lower=lower, upper=upper))


def _shift_limits(problem: Scaled, finding: Finding) -> tuple[Scaled, Array]:
    """The shifted problem, and the rows that push on the least shift.

    Such a row is at its limit in every point of the shifted problem. Saying so, as an equality, spares the method a
    search for multipliers of the right sign, which can be enormous. Other rows are widened by their rounding, so
    that the shifted problem is feasible exactly.
    """
    data, values = problem.data, problem.data.rows(finding.x)

    def stands_out(sizes: Array, noise: Array) -> Array:
        largest = max_norm(jnp.where(problem.is_zero_row, 0, sizes))
        return jnp.abs(sizes) > by_precision(sizes, 1e-6, 1e-4) * largest + noise

    noise = by_precision(values, 1e-10, 1e-5) * max_norm(finding.x)
    pushes = stands_out(finding.push, 0) | stands_out(data.violation(values), noise)
    pinned = pushes | (data.lower >= data.upper)
    lower, upper = jnp.minimum(data.lower, values), jnp.maximum(data.upper, values)
    return _with_limits(problem, *choose(pinned, (values, values), (lower, upper))), pushes


def _give_way(problem: Scaled, settings: Settings, stalled: ProximalState, hard: Array) -> tuple[Scaled, Progress]:
    """Finishes a solve whose shifted rows are so nearly dependent that their multipliers never settle.

    The soft rows become springs about their present forces, and their limits move to wherever they come to rest.
    """
    data = problem.data
    State = tuple[Progress, tuple[Array, Array], Array]

    def iterate(state: State) -> State:
        progress, _, softness = state
        last = progress.best
        centre, mu = jnp.where(hard, last.w, stalled.w), jnp.where(hard, stalled.mu, softness)
        subproblem = Subproblem(data, last.x, centre, stalled.rho, mu, alpha=0.95)
        point = minimise(subproblem, last.x, last.w, progress.steps_left(settings))

        values = data.rows(point.x)
        moves = ~hard & ((point.w != 0) | (data.violation(values) != 0))
        limits = choose(moves, (values, values), (data.lower, data.upper))
        measured = measure(_with_limits(problem, *limits), settings, point.x, point.w)
        progress = Progress(measured, progress.status, progress.iterations + point.steps)
        progress = progress.finish(measured.error <= 1, Status.SOLVED)
        progress = progress.finish(progress.iterations >= settings.max_iterations, Status.MAX_ITER)
        return progress, limits, jnp.where(measured.error > 0.1 * last.error, jnp.minimum(100 * softness, 1), softness)

    best = stalled.progress.best
    resumed = best._replace(x=stalled.x, w=stalled.w, error=jnp.full_like(best.error, jnp.inf))
    progress = stalled.progress._replace(best=choose(stalled.progress.running, resumed, best))
    start = progress, (data.lower, data.upper), by_precision(best.x, 1e3, 10) * stalled.mu
    progress, limits, _ = lax.while_loop(lambda state: state[0].running, iterate, start)
    return _with_limits(problem, *limits), progress


def _restore_signs(w: Array, push: Array, is_inequality: Array) -> Array:
    """Adds the least multiple of the pushes, which balance each other, that gives each multiplier its limit's sign."""
    signed = is_inequality & (push != 0)
    w = w + jnp.max(jnp.where(signed, -w / push, 0), initial=0) * push
    return jnp.where(signed & (w * push < 0), 0, w)
