"""Turns a nearly optimal interior point into an exact solution, by solving for its active set.

native/src/qp/polish.hpp is its twin in C++.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled
from robodiff.qp.kkt.refinement import refine
from robodiff.qp.methods.optimality import Measured, Progress, active_sides, measure
from robodiff.qp.status import Status

_POLISH_ROUNDS = 3  # a row near its limit can be guessed wrong
_POLISH_NOISE = Threshold(1e-11, 1e-6)  # relative; less changes no row


def polish(problem: Scaled, settings: Settings, progress: Progress) -> Progress:
    """Replaces the best point of a finished solve if the result is optimal."""
    data = problem.data
    noise = _POLISH_NOISE.of(data.q)
    penalty = jnp.inf if data.penalty is None else data.penalty
    State = tuple[Measured, Measured, Array, Array]

    def attempt(state: State) -> State:
        best, point, side, rounds_left = state
        compliance = jnp.where(jnp.abs(side) == 1, 0, jnp.inf).astype(side.dtype)
        limits = jnp.where(side > 0, data.upper, data.lower)
        # A row beyond its elastic limit has its penalty for a multiplier, which joins the linear cost.
        saturated = side / 2 * jnp.where(jnp.abs(side) == 2, penalty, 0)
        rhs = -data.q if data.penalty is None else -data.q - data.transposed_rows(saturated)
        (x, w), _ = refine(problem, compliance, (rhs, limits), (point.x, point.w))

        signed = jnp.where(data.lower == data.upper, 0, side * w)
        point = measure(problem, settings, x, jnp.clip(jnp.where(signed < 0, 0, w) + saturated, -penalty, penalty))
        violation = data.violation(point.values)
        multiplier_noise, value_noise = noise * jnp.maximum(max_norm(w), max_norm(data.q)), noise * max_norm(x)
        side_before = side
        side = jnp.where(jnp.abs(w) > penalty + multiplier_noise, 2 * jnp.sign(w), side)
        side = jnp.where(signed < -multiplier_noise, 0, side)
        side = jnp.where((side == 0) & (jnp.abs(violation) > value_noise), jnp.sign(violation), side)
        side = jnp.where((saturated != 0) & (side / 2 * (point.values - limits) < -value_noise), side / 2, side)
        changed = jnp.any(side != side_before)
        best = choose((point.error <= 1) & (~changed | (point.error <= best.error)), point, best)
        return best, point, side, jnp.where(changed, rounds_left - 1, 0)

    worthwhile = (progress.status == Status.SOLVED) | (progress.status == Status.MAX_ITER)
    start = (
        progress.best,
        progress.best,
        active_sides(problem, progress.best, 0),
        jnp.where(worthwhile, _POLISH_ROUNDS, 0),
    )
    best, *_ = lax.while_loop(lambda state: state[3] > 0, attempt, start)
    status = jnp.where(worthwhile & (best.error <= 1), jnp.int32(Status.SOLVED), progress.status)
    return Progress(best, status, progress.iterations)
