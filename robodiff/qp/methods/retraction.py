"""The implicit interior-point method, which keeps every slack times its multiplier at exactly kappa.

The sides are those of barrier.py. Each has one free coordinate v = z - s, from which the retraction
    z = (sqrt(v^2 + 4 kappa) + v) / 2,   s = (sqrt(v^2 + 4 kappa) - v) / 2
gives both back, positive and with s z = kappa. Its differentials are
    dz = (z dv + dkappa) / (s + z),   ds = (-s dv + dkappa) / (s + z),
whose factors of dv lie between 0 and 1. The Newton system is solved in an augmented form with entries as bounded,
rather than through Q + R'(z / s)R, where in float32 the active rows swamp Q. The method is that of the
page "Forward and Backward" in qpax's documentation.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from robodiff._common.arrays import Array, max_norm
from robodiff._common.settings import Settings
from robodiff._common.thresholds import Threshold
from robodiff.qp.kkt.newton_system import factor_augmented
from robodiff.qp.methods.barrier import BARRIER_RHO, FRACTION_TO_BOUNDARY, Barrier, Interior, retract
from robodiff.qp.methods.optimality import Measured
from robodiff.qp.methods.path_following import follow_path
from robodiff.qp.standard_form import Outcome, StandardForm

# The least and the most of kappa that a step aims to leave. With no corrector, bolder steps lose the central path.
_CENTRING = 0.01, 0.8
# Beside the rounding of |x| |w|. Slacks must stay above their rows' rounding.
_LEAST_KAPPA = 1e-3
# The rows' least compliance. The augmented system bears stiffer rows in float32 than the normal equations do.
_LEAST_DELTA = Threshold(1e-10, 1e-6)


@dataclasses.dataclass(frozen=True)
class Retraction:
    """The implicit interior-point method, for float32 on accelerators. JAX only.

    It factors a matrix with a row for each variable and each row of A and G, so an iteration costs more than one
    of `InteriorPoint`, but loses fewer digits. It has no use for a warm start.

    Attributes:
        polish: finish by solving for the active set, as `InteriorPoint` does.
    """

    polish: bool = True

    default_max_iter: ClassVar[int] = 200
    _kernel: ClassVar[str | None] = None
    _takes_start: ClassVar[bool] = False

    def _solve(self, settings: Settings, form: StandardForm, x: Array, w: Array) -> Outcome:
        return follow_path(_advance, settings, form)


def _advance(
    barrier: Barrier, point: Interior, measured: Measured, delta: Array, _: Array
) -> tuple[Interior, Interior]:
    kappa = barrier.mean_product(point)
    step_towards = _linearise(barrier, point, measured, delta)

    # How far a step to kappa = 0 gets tells how much to ask for.
    reach = barrier.step_length(point, step_towards(jnp.zeros_like(kappa)), 1)
    least = _LEAST_KAPPA * jnp.finfo(kappa.dtype).eps * max_norm(point.x) * max_norm(point.w)
    target = jnp.maximum(jnp.clip((1 - reach) ** 2, *_CENTRING) * kappa, least)
    step = step_towards(target)
    length = barrier.step_length(point, step, FRACTION_TO_BOUNDARY)
    moved = point.moved(length, step)
    s, z = retract(moved.z - moved.s, kappa + length * (target - kappa))
    point = moved._replace(s=jnp.where(barrier.present, s, 1), z=jnp.where(barrier.present, z, 0))
    return point, step


def _linearise(barrier: Barrier, point: Interior, measured: Measured, delta: Array) -> Callable[[Array], Interior]:
    """Factors the Newton system, and returns the step as a function of the value that kappa should take.

    Each row yields by delta times the change of its multiplier, so that rows may be dependent.
    """
    problem, present, s, z = barrier.problem, barrier.present, point.s, jnp.where(barrier.present, point.z, 1)
    rho, delta = BARRIER_RHO.of(s), jnp.maximum(delta, _LEAST_DELTA.of(s))
    side_residual, equality_residual = barrier.infeasibility(point, measured.values)
    weight = jnp.where(present, z / (s + delta * z), 0)
    row_weight = jnp.where(barrier.equal, 1 / delta, jnp.sum(weight, axis=0))
    solve = factor_augmented(problem.data, problem.convexity_shift + rho, row_weight)
    is_stiffer = jnp.stack([weight[0] >= weight[1], weight[0] < weight[1]])
    sign = jnp.array([[1], [-1]], s.dtype)

    def step(target: Array) -> Interior:
        offset = side_residual - s + target / z
        weighted = jnp.sum(sign * weight * offset, axis=0)
        dx, change, dw = solve(-measured.gradient, weighted + equality_residual / delta)
        # A large weight would magnify the rounding of a row's change, so an active side reads its dz from dw.
        dz = weight * (sign * change + offset)
        dz = jnp.where(is_stiffer & (weight > 1), sign * dw + dz[::-1], dz)
        # Likewise its slack is below that rounding, and follows from the product.
        ds = jnp.where(z > s, (target - s * dz) / z - s, delta * dz - side_residual - sign * change)
        return Interior(dx, jnp.where(barrier.equal, dw, 0), jnp.where(present, ds, 0), dz)

    return step
