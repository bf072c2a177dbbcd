"""The alternating direction method of multipliers, split so that its one linear system is n by n.

The rows get a copy z = R x that is kept within the limits. With a step rho and a relaxation alpha, an iteration is
    x += -inv(Q + rho (R'R + sigma I)) (Q x + q + R'(w + rho (R x - z)))
    v = alpha R x + (1 - alpha) z + w / rho,   z = clip(v, lower, upper),   w = rho (v - z).
In the basis of pencil.py that takes two products with an m-by-n matrix, whatever rho is. See section 2 of Butler,
"SCQPTH: an efficient differentiable splitting method for convex quadratic programming".
"""

import dataclasses
import math
import numbers
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.statuses import RUNNING
from robodiff._common.thresholds import Threshold
from robodiff.qp.methods.optimality import (
    Measured,
    Progress,
    begin,
    certify,
    conclude,
    measure,
    print_iteration,
    reject_impossible_rows,
)
from robodiff.qp.methods.pencil import Pencil, equilibrate_and_diagonalise
from robodiff.qp.methods.polish import polish
from robodiff.qp.methods.proximal import starting_point
from robodiff.qp.standard_form import Outcome, StandardForm, product
from robodiff.qp.status import Status

# Iterations between two looks at the residuals, which cost about as much as three.
SWEEP = 20
# Iterations before the first try at polishing, which can cost as much as hundreds. Later tries wait ever longer.
FIRST_POLISH = 400
# In the first step size, a slighter Q counts as this, since q then sets the scale.
_LEAST_MEAN_CURVATURE = 0.1
# The step size changes only by more than the first factor and by at most the second, so that noise does not move it.
_LEAST_CHANGE, _MOST_CHANGE = 2, 5
# It stays within this factor of one, beyond which one of the system's two terms is lost in the other's rounding.
_RHO_RANGE = Threshold(1e10, 1e4)


@dataclasses.dataclass(frozen=True)
class ADMM:
    """The alternating direction method of multipliers, in the n-by-n form of Butler's SCQPTH. JAX only.

    Its iterations are many and cheap, and a batch that shares Q, A and G shares the one factorization. That makes
    it the choice for large dense problems at a loose tolerance.

    Attributes:
        polish: solve for the active set at the end, and now and then on the way. That gives x to full precision,
            but costs factorizations for each member of a batch.
        rho: the first step size, in equilibrated units. None takes it from the sizes of the matrices.
        adaptive: change the step size to balance the primal and dual residuals.
        alpha: the relaxation, between 0 and 2. Above 1 it over-relaxes.
    """

    polish: bool = True
    rho: float | None = None
    adaptive: bool = True
    alpha: float = 1.6

    default_max_iter: ClassVar[int] = 20000
    _kernel: ClassVar[str | None] = None
    _takes_start: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.rho is not None and not (isinstance(self.rho, numbers.Real) and 0 < float(self.rho) < math.inf):
            raise ValueError(f"rho must be None or a positive Python number, but is {self.rho!r}")
        if not (isinstance(self.alpha, numbers.Real) and 0 < float(self.alpha) < 2):
            raise ValueError(f"alpha must be a Python number between 0 and 2, but is {self.alpha!r}")

    def _solve(self, settings: Settings, form: StandardForm, x: Array, w: Array) -> Outcome:
        return solve_admm(self, settings, form, x, w)


class State(NamedTuple):
    progress: Progress
    point: Measured
    excess: Array  # z - R x
    rho: Array
    next_change: Array  # the iteration from which rho may change again


def solve_admm(method: ADMM, settings: Settings, form: StandardForm, x: Array, w: Array) -> Outcome:
    """`x`, (n,), and `w`, (rows,), are a warm start, or empty."""
    problem, pencil = equilibrate_and_diagonalise(form)

    def assess(progress: Progress, point: Measured) -> Progress:
        print_iteration(settings, progress, point)
        progress = progress.record(point).finish(point.error <= 1, Status.SOLVED)
        exhausted = (progress.iterations >= settings.max_iterations) | (point.error == jnp.inf)
        return progress.finish(exhausted, Status.MAX_ITER)

    def iterate(state: State) -> State:
        steps = jnp.minimum(state.progress.steps_left(settings), SWEEP)
        x, w, excess, dx, dw = _sweep(problem.data, pencil, float(method.alpha), state, steps)
        point = measure(problem, settings, x, w)
        progress = state.progress._replace(iterations=state.progress.iterations + steps)
        progress = certify(problem, progress, point.error > 1, x, dx, dw)
        state = state._replace(progress=assess(progress, point), point=point, excess=excess)
        return _adapt(problem.data, state) if method.adaptive else state

    def iterate_and_polish(carry: tuple[State, Array]) -> tuple[State, Array]:
        start, _ = carry

        def is_too_early(state: State) -> Array:
            return (state.progress.iterations - FIRST_POLISH) // 2 < start.progress.iterations

        state = lax.while_loop(lambda state: state.progress.running & is_too_early(state), iterate, start)
        # Polishing takes only finished solves, so a running one passes for one that was cut short.
        progress = polish(problem, settings, state.progress.finish(True, Status.MAX_ITER))
        goes_on = state.progress.running & (progress.status != Status.SOLVED)
        return state._replace(progress=progress._replace(status=jnp.where(goes_on, RUNNING, progress.status))), goes_on

    point = measure(problem, settings, *starting_point(problem, x, w)[:2])
    progress = assess(reject_impossible_rows(problem, settings, begin(problem)), point)
    rho = _first_rho(problem.data) if method.rho is None else jnp.array(method.rho, point.x.dtype)
    state = State(progress, point, -problem.data.violation(point.values), rho, jnp.int32(0))
    if settings.polish:
        state, _ = lax.while_loop(lambda carry: carry[1], iterate_and_polish, (state, jnp.array(True)))
    else:
        state = lax.while_loop(lambda state: state.progress.running, iterate, state)
    return conclude(problem, settings, state.progress)


def _sweep(data: StandardForm, pencil: Pencil, alpha: float, state: State, steps: Array) -> tuple[Array, ...]:
    """Takes `steps` iterations. Returns x, w and the excess, and the last iteration's changes of x and w.

    All but w is counted from the measured point, so each sweep corrects the rounding of the last and of the basis.
    """
    point, rho = state.point, state.rho
    lower, upper = data.lower - point.values, data.upper - point.values
    gradient = product(point.gradient, pencil.basis)
    inverse = 1 / (pencil.curvature + rho * pencil.stiffness)

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, values, z, w = carry[:4]
        dual_residual = gradient + pencil.curvature * x + product(w - point.w + rho * (values - z), pencil.rows)
        dx = -inverse * dual_residual
        values = product(pencil.rows, x + dx)
        relaxed = alpha * values + (1 - alpha) * z
        v = relaxed + w / rho
        z = jnp.clip(v, lower, upper)
        return x + dx, values, z, rho * (v - z), dx, rho * (relaxed - z)

    zero_x, zero_w = jnp.zeros_like(point.x), jnp.zeros_like(point.w)
    x, values, z, w, dx, dw = lax.fori_loop(0, steps, step, (zero_x, zero_w, state.excess, point.w, zero_x, zero_w))
    return point.x + product(pencil.basis, x), w, z - values, product(pencil.basis, dx), dw


def _first_rho(data: StandardForm) -> Array:
    """The step at which Q and rho R'R have the same trace."""
    rows = jnp.sum(data.C**2) / data.q.size + data.has_bounds
    return jnp.maximum(jnp.mean(jnp.diagonal(data.Q)), _LEAST_MEAN_CURVATURE) / jnp.maximum(rows, 1)


def _adapt(data: StandardForm, state: State) -> State:
    """Moves rho towards the value that makes the relative primal and dual residuals equal."""
    point, iterations = state.point, state.progress.iterations
    primal = max_norm(state.excess) / jnp.maximum(max_norm(point.values), max_norm(point.values + state.excess))
    dual = max_norm(point.gradient) / jnp.maximum(max_norm(data.q), max_norm(data.transposed_rows(point.w)))
    # fmax also replaces the NaN of 0 / 0.
    eps = jnp.finfo(primal.dtype).eps
    factor = jnp.clip(jnp.sqrt(jnp.fmax(primal, eps) / jnp.fmax(dual, eps)), 1 / _MOST_CHANGE, _MOST_CHANGE)
    widest = _RHO_RANGE.of(factor)
    rho = jnp.clip(state.rho * factor, 1 / widest, widest)
    # ADMM converges for any fixed step, but can cycle if the step keeps changing. So changes get ever rarer.
    changes = (iterations >= state.next_change) & ((factor > _LEAST_CHANGE) | (factor < 1 / _LEAST_CHANGE))
    rho, next_change = choose(changes, (rho, iterations + iterations // 4), (state.rho, state.next_change))
    return state._replace(rho=rho, next_change=next_change)
