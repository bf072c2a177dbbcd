"""The proximal method of multipliers. native/src/qp/proximal.hpp is the same method in C++."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, by_precision, choose, max_norm
from robodiff._common.settings import Settings
from robodiff.qp.equilibration import Scaled, equilibrate, shift_to_convexity
from robodiff.qp.methods.optimality import Progress, begin, certify, conclude, measure, reject_impossible_rows
from robodiff.qp.methods.semismooth_newton import Subproblem, minimise
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

# On degenerate rows, polishing can trade a small residual for a larger one that is also within tolerance. An optimal
# point is not replaced by one whose largest residual is this many times its own.
_NOTABLY_WORSE = 2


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

    def _solve(self, settings: Settings, stacked: StandardForm, x: Array, w: Array) -> Outcome:
        problem = self._prepare(stacked)
        progress = reject_impossible_rows(problem, settings, begin(problem))
        end = iterate_proximal(problem, settings, progress, *starting_point(problem, x, w))
        return conclude(problem, settings, end.progress)

    def _prepare(self, stacked: StandardForm) -> Scaled:
        return shift_to_convexity(equilibrate(stacked)) if self.nonconvex else equilibrate(stacked)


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
        nudge = 1e-2 * jnp.sin(1 + jnp.arange(problem.data.q.size, dtype=x.dtype) ** 2)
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
    data, curvature = problem.data, problem.smallest_curvature
    # Below these, mu drowns in the rounding of a row's value, and mu times the curvature in that of a factorization.
    least_mu, least_product = by_precision(x, 1e-10, 1e-5), by_precision(x, 1e-13, 1e-7)
    first_rho, least_rho = (
        problem.convexity_shift + jnp.where(curvature > 0, 0, rho).astype(x.dtype)
        for rho in (by_precision(x, 1e-6, 1e-3), by_precision(x, 1e-11, 1e-6))
    )

    penalty = jnp.inf if data.penalty is None else data.penalty

    def final_mu(rho: Array) -> Array:
        return jnp.maximum(least_mu, least_product / (curvature + rho))

    def iterate(state: ProximalState) -> ProximalState:
        progress, was_optimal = state.progress, state.progress.best.error <= 1
        subproblem = Subproblem(data, state.x, state.w, state.rho, state.mu, alpha=0.95)
        point = minimise(subproblem, state.x, state.w, progress.steps_left(settings, ~state.gave_up))
        measured = measure(problem, settings, point.x, point.w)
        progress = progress._replace(iterations=progress.iterations + point.steps)
        largest, before = (jnp.stack(own.residuals).max() for own in (measured, progress.best))
        progress = choose(was_optimal & (largest > _NOTABLY_WORSE * before), progress, progress.record(measured))

        optimal = progress.best.error <= 1
        exhausted = (progress.iterations >= settings.max_iterations) | (measured.error == jnp.inf)
        progress = progress.finish(optimal & (was_optimal | exhausted | (not settings.polish)), Status.SOLVED)
        dx, dw = point.x - state.x, point.w - state.w
        violation, drift = state.mu * max_norm(dw), state.rho * max_norm(dx)
        primal_stall, dual_stall = (
            ~optimal & (violation > 0.5 * state.violation),
            ~optimal & (drift > 0.1 * state.drift),
        )
        progress = certify(problem, progress, primal_stall | dual_stall, point.x, dx, 0 * dw if known_feasible else dw)
        primal_lags = primal_stall & (violation > drift)
        is_close = (violation <= by_precision(x, 1e-7, 1e-3) * max_norm(point.x)) | (not known_feasible)
        gave_up = primal_lags & (state.mu <= jnp.where(is_close, give_up_mu, min(give_up_mu, 10 * least_mu)))

        # Rounding bounds the product of rho and mu, so the residual that lags gets the stronger pull.
        is_stiffest = state.mu <= final_mu(state.rho)
        rho = jnp.where(dual_stall & (drift > violation), jnp.maximum(0.01 * state.rho, least_rho), state.rho)
        rho = jnp.where(primal_lags & is_stiffest & (state.mu > 10 * least_mu), jnp.maximum(100 * rho, 1e-6), rho)
        rho, mu = choose(point.settled, (rho, jnp.maximum(0.01 * state.mu, final_mu(rho))), (state.rho, state.mu))

        # On dependent rows the multipliers can crawl along a line, with x at rest, until one reaches its end. Go ahead.
        crawling = point.settled & is_stiffest & (jnp.abs(violation - state.violation) < 0.01 * violation)
        to_end = jnp.where(point.w * dw < 0, jnp.abs(point.w), penalty - jnp.abs(point.w)) / jnp.abs(dw)
        leap = jnp.min(jnp.where((dw != 0) & ~data.is_equality, to_end, jnp.inf), initial=jnp.inf)
        leap = jnp.where(crawling & (leap < jnp.inf), jnp.minimum(leap, 100), 0)

        # The large rho that an indefinite Q needs makes short steps. Nesterov's momentum lengthens them, and is
        # dropped whenever a step turns against it.
        stride = point.x - state.last_x
        count = jnp.where(problem.is_indefinite & (jnp.sum(dx * stride) > 0), state.momentum_steps + 1, 1)
        centre = point.x + (count - 1) / (count + 2) * stride, point.w + leap * dw
        progress, violation = progress.finish(exhausted, Status.MAX_ITER), jnp.where(crawling, jnp.inf, violation)
        return ProximalState(progress, *centre, rho, mu, violation, drift, gave_up, point.x, count)

    mu, unknown = jnp.maximum(1e-4 if warm else 1e-2, final_mu(first_rho)), jnp.array(jnp.inf, x.dtype)
    start = ProximalState(progress, x, w, first_rho, mu, unknown, unknown, jnp.array(False), x, jnp.zeros((), x.dtype))
    return lax.while_loop(lambda state: state.progress.running & ~state.gave_up, iterate, start)
