"""Recovery from infeasibility: finds the least shift of the limits, then solves the shifted problem.

native/src/qp/closest_feasible.hpp is the same procedure in C++.
"""

import jax.numpy as jnp
from jax import lax

from robodiff.arrays import Array, by_precision, choose, max_norm
from robodiff.qp.equilibration import Scaled
from robodiff.qp.least_shift import Finding, find_least_shift
from robodiff.qp.optimality import Progress, begin, conclude, measure, reject_impossible_rows
from robodiff.qp.proximal import Proximal, ProximalState, iterate_proximal, starting_point
from robodiff.qp.stacked import Outcome, Stacked
from robodiff.qp.status import Status
from robodiff.qp.subproblem import Subproblem, minimise
from robodiff.settings import Settings


def solve_closest_feasible(
    method: Proximal, settings: Settings, stacked: Stacked, x: Array, w: Array, weights: Array
) -> Outcome:
    """`x` and `w` are a warm start, or empty. `weights` are infinite for hard rows."""
    problem = method._prepare(stacked)
    data, hard = problem.data, weights == jnp.inf
    x, w, warm = starting_point(problem, x, w)
    progress = reject_impossible_rows(problem, settings, begin(problem))
    attempt = iterate_proximal(problem, settings, progress, x, w, warm, give_up_mu=by_precision(x, 1e-9, 1e-4))
    infeasible = attempt.progress.running | (attempt.progress.status == Status.PRIMAL_INFEASIBLE)
    progress = choose(infeasible, begin(problem)._replace(iterations=attempt.progress.iterations), attempt.progress)

    finding = find_least_shift(problem, settings, progress, attempt.x, weights)
    shifted, pushes = _shift_limits(problem, finding)
    shifted = choose(infeasible, shifted, problem)
    stiff = by_precision(x, 1e-6, 1e-3)
    state = iterate_proximal(shifted, settings, finding.progress, finding.x, 0 * w, False, stiff, known_feasible=True)
    shifted, progress = _give_way(shifted, settings, state, hard)

    # A conflict can be too slight to break the tolerance.
    best = progress.best
    unshifted = measure(problem, settings, best.x, best.w)
    recovered = infeasible & (progress.status == Status.SOLVED) & (unshifted.error > 1)
    push = jnp.where(pushes & recovered, finding.push, 0)
    signed = measure(shifted, settings, best.x, _restore_signs(best.w, push, data.lower < data.upper))
    best = choose(recovered, choose(signed.error <= 1, signed, best), choose(unshifted.error <= 1, unshifted, best))

    outcome = conclude(shifted, progress._replace(best=best))
    shift = data.violation(jnp.clip(best.values, shifted.data.lower, shifted.data.upper))
    moved = recovered & ~hard & (jnp.abs(shift) > by_precision(x, 1e-11, 2e-6) * max_norm(best.x))
    return outcome._replace(
        shift=jnp.where(moved, shift / problem.row_scale, 0),
        pressure=jnp.where(push != 0, finding.pressure, 0),
        status=jnp.where(recovered, jnp.int32(Status.RECOVERED), outcome.status),
    )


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
