"""The loop that both interior-point methods run in JAX. They differ only in their step."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.xla.batches import any_in_batch, if_needed
from robodiff.qp.equilibration import equilibrate
from robodiff.qp.methods.barrier import Barrier, Interior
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
from robodiff.qp.methods.polish import polish
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

# advance(barrier, point, measured, delta, iterations so far) gives the next point and the direction to it.
Advance = Callable[[Barrier, Interior, Measured, Array, Array], tuple[Interior, Interior]]
State = tuple[Progress, Interior]

_EARLY_DELTA = 1e-7  # the rows' compliance at the start
_MOST_IDLE_STEPS, _IDLE_SHARE = 20, 0.9  # once complementarity is lost in rounding
# A step from a poor start can look like a certificate. Under vmap the test costs the same whenever it counts.
_FIRST_CERTIFICATE = 4


def follow_path(advance: Advance, settings: Settings, form: StandardForm) -> Outcome:
    problem = equilibrate(form)
    barrier = Barrier(problem)
    first_point = barrier.start_cold()
    first_mean = barrier.mean_product(first_point)

    def take_step(progress: Progress, point: Interior, measured: Measured) -> State:
        mean = barrier.mean_product(point)
        # Rows stiffen only as the iterates converge, since the rounding of stiff rows slows movement along them.
        share = jnp.where(mean > 0, jnp.minimum(mean / first_mean, 1), 0)
        delta = _EARLY_DELTA * share / jnp.maximum(max_norm(point.w), 1)
        moved, step = advance(barrier, point, measured, delta, progress.iterations)
        progress = progress._replace(iterations=progress.iterations + progress.running)
        point = choose(progress.running, moved, point)
        return certify(problem, progress, progress.iterations >= _FIRST_CERTIFICATE, point.x, step.x, step.w), point

    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        (progress, point), idle = carry
        measured = measure(problem, settings, point.x, point.w)
        print_iteration(settings, progress, measured)
        is_spent = barrier.mean_product(point) <= jnp.finfo(point.x.dtype).eps * max_norm(point.x) * max_norm(point.w)
        idle = jnp.where(is_spent & ~(measured.error < _IDLE_SHARE * progress.best.error), idle + 1, 0)
        progress = progress.record(measured).finish(measured.error <= 1, Status.SOLVED)
        exhausted = (progress.iterations >= settings.max_iterations) | (measured.error == jnp.inf)
        progress = progress.finish(exhausted | (idle >= _MOST_IDLE_STEPS), Status.MAX_ITER)
        return if_needed(progress.running, lambda: take_step(progress, point, measured), (progress, point)), idle

    start = reject_impossible_rows(problem, settings, begin(problem)), first_point
    (progress, _), _ = lax.while_loop(lambda carry: any_in_batch(carry[0][0].running), iterate, (start, 0))
    return conclude(problem, settings, polish(problem, settings, progress) if settings.polish else progress)
