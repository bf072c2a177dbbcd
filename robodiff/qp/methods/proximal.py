"""The proximal method of multipliers (Bambade's thesis on ProxQP, section 4.1.1).

Each outer iteration minimises the augmented Lagrangian of semismooth_newton.py about a centre (x0, w0):
    Q x + q + R'w + rho (x - x0) = 0,   w = (excess of R x + mu w0 beyond the limits) / mu,
and then makes that minimiser the centre. native/src/qp/proximal.hpp is its twin in C++.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled, equilibrate, shift_to_convexity
from robodiff.qp.methods import penalty_schedule as schedule
from robodiff.qp.methods.optimality import (
    Progress,
    begin,
    certify,
    conclude,
    measure,
    print_iteration,
    reject_impossible_rows,
)
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

_NOTABLY_WORSE = 2  # than an optimal point, which polishing then does not replace
_NUDGE = 1e-2  # how far off the origin a cold start lies if Q is indefinite
_LONGEST_LEAP = 100  # in steps
_CLOSE_TO_LIMITS = Threshold(1e-7, 1e-3)  # beside the size of x


@dataclasses.dataclass(frozen=True)
class Proximal:
    """The primal-dual proximal augmented Lagrangian method (ProxQP, by Bambade and others).

    Its work grows with the number of rows that change between active and slack, which makes it the choice for
    warm starts and control loops.

    Attributes:
        polish: solve one more subproblem once the tolerance is met, which gains several digits.
        nonconvex: accept an indefinite Q, and find a local minimum near the start. A solved problem then meets the
            first-order conditions; convergence is linear, and slow if the negative curvature dwarfs the positive.
    """

    polish: bool = True
    nonconvex: bool = False

    default_max_iter: ClassVar[int] = 4000
    _takes_start: ClassVar[bool] = True

    @property
    def _kernel(self) -> str:
        return "proximal_nonconvex" if self.nonconvex else "proximal"

    def _solve(self, settings: Settings, form: StandardForm, x: Array, w: Array) -> Outcome:
        problem = self._prepare(form)
        progress = reject_impossible_rows(problem, settings, begin(problem))
        end = iterate_proximal(problem, settings, progress, *starting_point(problem, x, w))
        return conclude(problem, settings, end.progress)

    def _prepare(self, form: StandardForm) -> Scaled:
        return shift_to_convexity(equilibrate(form)) if self.nonconvex else equilibrate(form)


class ProximalState(NamedTuple):
    progress: Progress
    x: Array  # with w, the centre of the next subproblem
    w: Array
    rho: Array
    mu: Array
    violation: Array  # the primal residual of the last subproblem
    drift: Array  # its dual residual
    gave_up: Array
    last_x: Array
    momentum_steps: Array


def starting_point(problem: Scaled, x: Array, w: Array) -> tuple[Array, Array, bool]:
    """The scaled start, and whether it is warm."""
    if x.size == 0:
        # The origin can be a saddle point, which only a start off every axis of symmetry will leave.
        nudge = _NUDGE * jnp.sin(1 + jnp.arange(problem.data.q.size, dtype=x.dtype) ** 2)
        return jnp.where(problem.is_indefinite, nudge, 0), jnp.zeros_like(problem.data.lower), False
    x, w = (jnp.where(jnp.isfinite(vector), vector, 0) for vector in problem.scale_point(x, w))
    return x, w, True


def iterate_proximal(
    problem: Scaled,
    settings: Settings,
    progress: Progress,
    x: Array,
    w: Array,
    warm: bool,
    give_up_mu: float = 0.0,
    known_feasible: bool = False,
) -> ProximalState:
    """The solve is given up, still running, if its multipliers stop converging with mu at `give_up_mu` or less."""
    stiffest_mu = min(give_up_mu, schedule.STIFFEST_MU.of(x))

    def iterate(state: ProximalState) -> ProximalState:
        # Minimise the subproblem, and stop if that solves the problem. Polishing is one more round.
        progress, was_optimal = state.progress, state.progress.best.error <= 1
        subproblem = Subproblem(problem.data, state.x, state.w, state.rho, state.mu)
        point = minimise(subproblem, state.x, state.w, progress.steps_left(settings, ~state.gave_up))
        measured = measure(problem, settings, point.x, point.w)
        progress = progress._replace(iterations=progress.iterations + point.steps)
        print_iteration(settings, progress, measured)
        largest, before = (jnp.stack(own.residuals).max() for own in (measured, progress.best))
        progress = choose(was_optimal & (largest > _NOTABLY_WORSE * before), progress, progress.record(measured))
        optimal = progress.best.error <= 1
        exhausted = (progress.iterations >= settings.max_iterations) | (measured.error == jnp.inf)
        progress = progress.finish(optimal & (was_optimal | exhausted | (not settings.polish)), Status.SOLVED)

        # If the problem is infeasible the step in w tends to a certificate, and if unbounded the step in x.
        dx, dw = point.x - state.x, point.w - state.w
        violation, drift = state.mu * max_norm(dw), state.rho * max_norm(dx)
        primal_stall = ~optimal & (violation > schedule.PRIMAL_STALL * state.violation)
        dual_stall = ~optimal & (drift > schedule.DUAL_STALL * state.drift)
        progress = certify(problem, progress, primal_stall | dual_stall, point.x, dx, 0 * dw if known_feasible else dw)
        primal_lags, dual_lags = primal_stall & (violation > drift), dual_stall & (drift > violation)
        is_close = (violation <= _CLOSE_TO_LIMITS.of(x) * max_norm(point.x)) | (not known_feasible)
        gave_up = primal_lags & (state.mu <= jnp.where(is_close, give_up_mu, stiffest_mu))

        # Choose the next penalties and centre.
        last = schedule.Penalties(state.rho, state.mu)
        penalties = choose(point.settled, schedule.next_penalties(problem, last, primal_lags, dual_lags), last)
        is_stiffest = state.mu <= schedule.final_mu(problem, state.rho)
        crawling = point.settled & is_stiffest & (jnp.abs(violation - state.violation) < schedule.CRAWL * violation)
        centre_x, count = _with_momentum(problem, state, point.x)
        centre_w = point.w + jnp.where(crawling, _leap(problem.data, point.w, dw), 0) * dw
        progress, violation = progress.finish(exhausted, Status.MAX_ITER), jnp.where(crawling, jnp.inf, violation)
        rho, mu = penalties
        return ProximalState(progress, centre_x, centre_w, rho, mu, violation, drift, gave_up, point.x, count)

    (rho, mu), unknown = schedule.first_penalties(problem, warm), jnp.array(jnp.inf, x.dtype)
    start = ProximalState(progress, x, w, rho, mu, unknown, unknown, jnp.array(False), x, jnp.zeros((), x.dtype))
    return lax.while_loop(lambda state: state.progress.running & ~state.gave_up, iterate, start)


def _leap(data: StandardForm, w: Array, dw: Array) -> Array:
    """How many steps of dw take the first multiplier to zero or to its penalty. On dependent rows they crawl there."""
    penalty = jnp.inf if data.penalty is None else data.penalty
    to_end = jnp.where(w * dw < 0, jnp.abs(w), penalty - jnp.abs(w)) / jnp.abs(dw)
    steps = jnp.min(jnp.where((dw != 0) & ~data.is_equality, to_end, jnp.inf), initial=jnp.inf)
    return jnp.where(steps < jnp.inf, jnp.minimum(steps, _LONGEST_LEAP), 0)


def _with_momentum(problem: Scaled, state: ProximalState, x: Array) -> tuple[Array, Array]:
    """The next centre under Nesterov's momentum, which an indefinite Q needs, and the steps since it was dropped."""
    stride = x - state.last_x
    count = jnp.where(problem.is_indefinite & (jnp.sum((x - state.x) * stride) > 0), state.momentum_steps + 1, 1)
    return x + (count - 1) / (count + 2) * stride, count
