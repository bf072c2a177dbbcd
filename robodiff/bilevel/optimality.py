"""Measures a point against the first-order conditions, and gives it a status."""

import jax.numpy as jnp

from robodiff._common.arrays import Array, by_precision, max_norm
from robodiff._common.settings import Settings
from robodiff._common.statuses import RUNNING
from robodiff.bilevel.program import Expansion
from robodiff.bilevel.status import Status
from robodiff.bilevel.steps import Iterate, Standing, highest_penalty
from robodiff.qp import Residuals


def judge(settings: Settings, iterate: Iterate, local: Expansion) -> tuple[Array, Residuals, Standing]:
    """The status, the residuals, and what the next step needs to know."""
    x, w, lagrangian = iterate[:3]

    def passes(residual: Array, size: Array) -> Array:
        return jnp.all(jnp.abs(residual) <= settings.absolute + settings.relative * size)

    violation, row_sizes = lagrangian.admissible(local.rows), jnp.abs(local.jacobian) @ jnp.abs(x)
    stationarity = local.gradient + w @ local.jacobian
    products = jnp.where(lagrangian.is_equality, 0, w * local.rows)
    within = passes(violation, row_sizes)
    feasible = within & passes(products, jnp.abs(local.gradient) @ jnp.abs(x))
    solved = feasible & passes(stationarity, max_norm(local.gradient))

    # Constraints conflict where their pulls on x cancel. A start may sit on a maximum of the violation, so the verdict
    # waits until x is at rest under the highest penalty.
    steepest = max_norm(jnp.where(violation[:, None] == 0, 0, local.jacobian))
    cancelled = by_precision(x, 1e-8, 1e-4) + by_precision(x, 1e-4, 1e-2) * steepest
    conflict = ~within & (max_norm(violation @ local.jacobian) <= cancelled * max_norm(violation))
    at_rest = max_norm(stationarity) <= by_precision(x, 1e-12, 1e-5) * (1 + steepest) * max_norm(w)
    at_rest &= max_norm(w / lagrangian.penalty - violation) <= by_precision(x, 1e-6, 1e-2) * max_norm(violation)
    infeasible = conflict & at_rest & (lagrangian.penalty >= highest_penalty(iterate))
    # Along a flat valley of the violation, multipliers that dwarf the cost are the earlier sign.
    pulls, usual = max_norm(jnp.abs(w) @ jnp.abs(local.jacobian)), iterate.scale + max_norm(local.gradient)
    conflict |= ~within & (pulls > by_precision(x, 1e4, 1e2) * usual) & (lagrangian.penalty > 1e3 * iterate.scale)
    finite = jnp.array([jnp.isfinite(part).all() for part in (x, *local)]).all()
    status = jnp.select(
        [~finite, solved, infeasible],
        [Status.INVALID_DATA, Status.SOLVED, Status.PRIMAL_INFEASIBLE],
        RUNNING,
    )
    residuals = (jnp.where(finite, max_norm(part), jnp.inf) for part in (violation, stationarity, products))
    return status.astype(jnp.int32), Residuals(*residuals), Standing(feasible, conflict)
