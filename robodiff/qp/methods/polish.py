"""Turns a nearly optimal interior point into an exact solution, by solving for its active set."""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, by_precision, choose, max_norm
from robodiff._common.settings import Settings
from robodiff.qp.equilibration import Scaled
from robodiff.qp.kkt.refinement import refine
from robodiff.qp.methods.optimality import Measured, Progress, active_sides, measure
from robodiff.qp.status import Status

# A row near its limit can be guessed wrong, and is then corrected.
ROUNDS = 3


def polish(problem: Scaled, settings: Settings, progress: Progress) -> Progress:
    """Replaces the best point of a finished solve if the result is optimal."""
    data = problem.data
    noise = by_precision(data.q, 1e-11, 1e-6)
    penalty = jnp.inf if data.penalty is None else data.penalty
    State = tuple[Measured, Measured, Array, Array]

    def attempt(state: State) -> State:
        best, point, side, rounds_left = state
        compliance = jnp.where(jnp.abs(side) == 1, 0, jnp.inf).astype(side.dtype)
        limits = jnp.where(side > 0, data.upper, data.lower)
        # A row beyond its elastic limit pushes with its penalty, which joins the linear cost.
        pull = side / 2 * jnp.where(jnp.abs(side) == 2, penalty, 0)
        force = -data.q if data.penalty is None else -data.q - data.transposed_rows(pull)
        (x, w), _ = refine(problem, compliance, (force, limits), (point.x, point.w))

        push = jnp.where(data.lower == data.upper, 0, side * w)
        point = measure(problem, settings, x, jnp.clip(jnp.where(push < 0, 0, w) + pull, -penalty, penalty))
        violation = data.violation(point.values)
        force_noise, value_noise = noise * jnp.maximum(max_norm(w), max_norm(data.q)), noise * max_norm(x)
        side_before = side
        side = jnp.where(jnp.abs(w) > penalty + force_noise, 2 * jnp.sign(w), side)
        side = jnp.where(push < -force_noise, 0, side)
        side = jnp.where((side == 0) & (jnp.abs(violation) > value_noise), jnp.sign(violation), side)
        side = jnp.where((pull != 0) & (side / 2 * (point.values - limits) < -value_noise), side / 2, side)
        changed = jnp.any(side != side_before)
        best = choose((point.error <= 1) & (~changed | (point.error <= best.error)), point, best)
        return best, point, side, jnp.where(changed, rounds_left - 1, 0)

    worthwhile = (progress.status == Status.SOLVED) | (progress.status == Status.MAX_ITER)
    start = progress.best, progress.best, active_sides(problem, progress.best, 0), jnp.where(worthwhile, ROUNDS, 0)
    best, *_ = lax.while_loop(lambda state: state[3] > 0, attempt, start)
    status = jnp.where(worthwhile & (best.error <= 1), jnp.int32(Status.SOLVED), progress.status)
    return Progress(best, status, progress.iterations)
