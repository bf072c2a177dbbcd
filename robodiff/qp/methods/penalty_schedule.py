"""How the proximal method chooses rho and mu. native/src/qp/penalty_schedule.hpp is its twin in C++."""

from typing import NamedTuple

import jax.numpy as jnp

from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff.qp.equilibration import Scaled

LEAST_MU, LEAST_PRODUCT = Threshold(1e-10, 1e-5), Threshold(1e-13, 1e-7)
STIFFEST_MU = Threshold(1e-9, 1e-4)
FIRST_MU = 1e-2
FIRST_RHO, LEAST_RHO = Threshold(1e-6, 1e-3), Threshold(1e-11, 1e-6)
FALL = 0.01
PRIMAL_STALL, DUAL_STALL = 0.5, 0.1
CRAWL = 0.01
# The kernels pivot from a warm start, on the stiffest rows. Newton steps need softer ones to mend a wrong guess.
_WARM_MU = 1e-4


class Penalties(NamedTuple):
    rho: Array  # the weight of the proximal term
    mu: Array  # the compliance of the rows


def first_penalties(problem: Scaled, warm: bool) -> Penalties:
    rho = _with_shift(problem, FIRST_RHO)
    return Penalties(rho, jnp.maximum(_WARM_MU if warm else FIRST_MU, final_mu(problem, rho)))


def final_mu(problem: Scaled, rho: Array) -> Array:
    return jnp.maximum(LEAST_MU.of(rho), LEAST_PRODUCT.of(rho) / (problem.smallest_curvature + rho))


def next_penalties(problem: Scaled, last: Penalties, primal_lags: Array, dual_lags: Array) -> Penalties:
    """Rounding bounds the product of rho and mu, so the residual that lags gets the smaller one."""
    is_held_by_rho = (last.mu <= final_mu(problem, last.rho)) & (last.mu > STIFFEST_MU.of(last.mu))
    rho = jnp.where(dual_lags, jnp.maximum(FALL * last.rho, _with_shift(problem, LEAST_RHO)), last.rho)
    rho = jnp.where(primal_lags & is_held_by_rho, jnp.maximum(rho / FALL, FIRST_RHO.float64), rho)
    return Penalties(rho, jnp.maximum(FALL * last.mu, final_mu(problem, rho)))


def _with_shift(problem: Scaled, rho: Threshold) -> Array:
    shift = problem.convexity_shift
    return shift + jnp.where(problem.smallest_curvature > 0, 0, rho.of(shift)).astype(shift.dtype)
