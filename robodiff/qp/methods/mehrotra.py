"""Mehrotra's predictor-corrector method. native/src/qp/mehrotra.hpp is the same method in C++."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from robodiff._common.arrays import Array, by_precision, choose, max_norm
from robodiff._common.settings import Settings
from robodiff.qp.methods.barrier import Barrier, Interior
from robodiff.qp.methods.optimality import Measured
from robodiff.qp.methods.path_following import follow_path
from robodiff.qp.standard_form import Outcome, StandardForm


@dataclasses.dataclass(frozen=True)
class InteriorPoint:
    """The primal-dual interior-point method, with Mehrotra's predictor and corrector.

    It takes about ten iterations whatever the active set, which makes it the choice for batches and for cold
    starts. It has no use for a warm start.

    Attributes:
        polish: finish by solving for the active set. That gives x to full precision and slack rows a multiplier of
            exactly zero. Without it, x can be off by the square root of the tolerance.
    """

    polish: bool = True

    default_max_iter: ClassVar[int] = 200
    _kernel: ClassVar[str | None] = "interior_point"
    _takes_start: ClassVar[bool] = False

    def _solve(self, settings: Settings, stacked: StandardForm, x: Array, w: Array) -> Outcome:
        return follow_path(_advance, settings, stacked)


def _advance(
    barrier: Barrier, point: Interior, measured: Measured, delta: Array, iterations: Array
) -> tuple[Interior, Interior]:
    mean = barrier.mean_product(point)
    step_towards = barrier.linearise(point, measured, delta)

    affine = step_towards(jnp.zeros_like(point.s))
    affine_length = barrier.step_length(point, affine, 1)
    reduction = jnp.where(mean > 0, jnp.minimum(barrier.mean_product(point.moved(affine_length, affine)) / mean, 1), 0)
    # After a short affine step the second-order term is mostly error, and can make the iterates cycle.
    trust = jnp.where(affine_length < 0.1, affine_length, 1)
    # Slacks smaller than the rounding of their rows would make the steps erratic.
    least_product = by_precision(mean, 1e-6, 1e-3) * jnp.finfo(mean.dtype).eps * max_norm(point.x) * max_norm(point.w)
    step = step_towards(jnp.maximum(reduction**3 * mean, least_product) - trust * affine.s * affine.z)
    lengths = barrier.step_lengths(point, step, 1 - jnp.clip(reduction**2, 1e-3, 1e-2))
    # Separate primal and dual step lengths go further, but with a quadratic cost they can cycle: elastic problems
    # do, and so may one that has taken this long.
    primal, dual = choose((iterations < 120) & (not barrier.is_elastic), lengths, (jnp.minimum(*lengths),) * 2)
    point = point.moved(primal, step, dual)
    return point, step
