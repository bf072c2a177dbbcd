"""Finds the point of the central path near a solution, where smoothed derivatives are taken.

See Tracy and Manchester, "On the Differentiability of the Primal-Dual Interior-Point Method", section 3.1.
native/src/qp/central_path.hpp is its twin in C++.
"""

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff._common.xla.ordering import after
from robodiff.qp.equilibration import equilibrate
from robodiff.qp.methods.barrier import FRACTION_TO_BOUNDARY, Barrier, Interior
from robodiff.qp.methods.optimality import Measured, Progress, begin, best_outcome, measure
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

_PATH_ACCURACY, _PRODUCT_ACCURACY = Threshold(1e-11, 1e-5), Threshold(1e-9, 1e-3)  # relative

State = tuple[Progress, Interior, Measured]


def solve_central_path(settings: Settings, form: StandardForm, x: Array, w: Array, kappa: Array) -> Outcome:
    """Moves a solution to the point where every slack times its multiplier is kappa, by Newton's method."""
    problem = equilibrate(form._replace(Q=after(x, form.Q)))
    barrier = Barrier(problem)
    product = kappa[0] * problem.cost_scale

    def assess(progress: Progress, point: Interior, was_centred: Array) -> tuple[State, Array]:
        measured = measure(problem, settings, point.x, point.w)
        size = max_norm(point.x) + jnp.sqrt(product)
        dual_size = jnp.maximum(max_norm(point.w), max_norm(problem.data.q)) + size
        accuracy = _PATH_ACCURACY.of(x)
        centred = (
            (max_norm(jnp.where(barrier.pairs, point.s * point.z - product, 0)) <= _PRODUCT_ACCURACY.of(x) * product)
            & (jnp.maximum(*map(max_norm, barrier.infeasibility(point, measured.values))) <= accuracy * size)
            & (max_norm(measured.gradient) <= accuracy * dual_size)
            & (measured.error < jnp.inf)
        )
        # Each point is better than the last, although its duality gap is not.
        progress = progress.record(measured._replace(error=0 * measured.error)).finish(
            centred & was_centred, Status.SOLVED
        )
        progress = progress.finish(progress.iterations >= settings.max_iterations, Status.MAX_ITER)
        return (progress, point, measured), centred | was_centred

    def iterate(state: tuple[State, Array]) -> tuple[State, Array]:
        (progress, point, measured), was_centred = state
        step = barrier.linearise(point, measured, jnp.zeros_like(product))(product)
        point = point.moved(barrier.step_length(point, step, FRACTION_TO_BOUNDARY), step)
        return assess(progress._replace(iterations=progress.iterations + 1), point, was_centred)

    # Polishing is one more step, which takes the point to full precision.
    start = assess(begin(problem), barrier.start_from(*problem.scale_point(x, w), product), not settings.polish)
    (progress, *_), _ = lax.while_loop(lambda state: state[0][0].running, iterate, start)
    return best_outcome(problem, progress)
