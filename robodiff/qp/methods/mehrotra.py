"""Mehrotra's predictor-corrector method (algorithm 5 in section 3.3 of Bambade's thesis on ProxQP).

native/src/qp/mehrotra.hpp is its twin in C++.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.methods.barrier import Barrier, Interior
from robodiff.qp.methods.optimality import Measured
from robodiff.qp.methods.path_following import follow_path
from robodiff.qp.standard_form import Outcome, StandardForm

_SHORT_AFFINE_STEP = 0.1  # after which the second-order term is not trusted in full
_LEAST_COMPLEMENTARITY = Threshold(1e-6, 1e-3)  # beside the rounding of |x| |w|
_LEAST_BOUNDARY_GAP, _MOST_BOUNDARY_GAP = 1e-3, 0.01
_SEPARATE_STEPS = 120  # with primal and dual lengths of their own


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

    def _solve(self, settings: Settings, form: StandardForm, x: Array, w: Array) -> Outcome:
        return follow_path(_predict_and_correct, settings, form)


def _predict_and_correct(
    barrier: Barrier, point: Interior, measured: Measured, delta: Array, iterations: Array
) -> tuple[Interior, Interior]:
    """The next point and the step to it, by two solves on one factorization. mu is the mean of s z."""
    mu = barrier.mean_product(point)
    step_towards = barrier.linearise(point, measured, delta)

    # Predictor: the affine step, towards s z = 0. It would leave mu_affine = reduction * mu.
    affine = step_towards(jnp.zeros_like(point.s))
    affine_length = barrier.step_length(point, affine, 1)
    reduction = jnp.where(mu > 0, jnp.minimum(barrier.mean_product(point.moved(affine_length, affine)) / mu, 1), 0)

    # Corrector: the step towards s z = sigma mu - ds_affine dz_affine, with the centring sigma = reduction^3.
    second_order = jnp.where(affine_length < _SHORT_AFFINE_STEP, affine_length, 1)
    least = _LEAST_COMPLEMENTARITY.of(mu) * jnp.finfo(mu.dtype).eps * max_norm(point.x) * max_norm(point.w)
    step = step_towards(jnp.maximum(reduction**3 * mu, least) - second_order * affine.s * affine.z)

    # Fraction to the boundary. Elastic problems cycle under separate lengths.
    lengths = barrier.step_lengths(point, step, 1 - jnp.clip(reduction**2, _LEAST_BOUNDARY_GAP, _MOST_BOUNDARY_GAP))
    separate = (iterations < _SEPARATE_STEPS) & (not barrier.is_elastic)
    primal, dual = choose(separate, lengths, (jnp.minimum(*lengths),) * 2)
    return point.moved(primal, step, dual), step
