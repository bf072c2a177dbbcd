"""Measures a point against the first-order conditions, and gives it a status."""

import jax.numpy as jnp

from robodiff.arrays import Array
from robodiff.bilevel.program import Expansion, largest
from robodiff.bilevel.steps import Iterate
from robodiff.qp import Residuals, Status
from robodiff.qp.settings import Settings, by_precision
from robodiff.qp.status import RUNNING


def judge(settings: Settings, iterate: Iterate, local: Expansion) -> tuple[Array, Residuals, Array]:
    """The status, the residuals, and whether the constraints and their complementarity are within tolerance."""
    x, w, lagrangian = iterate[:3]

    def passes(residual: Array, size: Array) -> Array:
        return jnp.all(jnp.abs(residual) <= settings.absolute + settings.relative * size)

    violation, row_sizes = lagrangian.admissible(local.rows), jnp.abs(local.jacobian) @ jnp.abs(x)
    stationarity = local.gradient + w @ local.jacobian
    products = jnp.where(lagrangian.is_equality, 0, w * local.rows)
    within = passes(violation, row_sizes)
    feasible = within & passes(products, jnp.abs(local.gradient) @ jnp.abs(x))
    solved = feasible & passes(stationarity, largest(local.gradient))

    # A start may sit on a maximum of the violation, so a high penalty must have had its chance.
    pressed = lagrangian.penalty >= by_precision(x, 1e7, 1e4) * iterate.scale
    rounding = jnp.finfo(x.dtype).eps * largest(jnp.where(violation == 0, 0, row_sizes) @ jnp.abs(local.jacobian))
    stuck = largest(violation @ local.jacobian) <= by_precision(x, 1e-8, 1e-4) * largest(violation) + rounding
    finite = jnp.array([jnp.isfinite(part).all() for part in (x, *local)]).all()
    status = jnp.select(
        [~finite, solved, ~within & pressed & stuck],
        [Status.INVALID_DATA, Status.SOLVED, Status.PRIMAL_INFEASIBLE],
        RUNNING,
    )
    residuals = (jnp.where(finite, largest(part), jnp.inf) for part in (violation, stationarity, products))
    return status.astype(jnp.int32), Residuals(*residuals), feasible
