"""Measures a point against the first-order conditions, and gives it a status."""

import jax.numpy as jnp

from robodiff._common.arrays import Array, max_norm
from robodiff._common.settings import Settings
from robodiff._common.statuses import RUNNING
from robodiff._common.thresholds import Threshold
from robodiff.bilevel.program import Expansion
from robodiff.bilevel.status import Status
from robodiff.bilevel.steps import Iterate, Standing, highest_penalty
from robodiff.qp import Residuals

# J'violation has vanished if, beside the violation, it is below the first plus this share of the steepest row's slope.
_FLAT_VIOLATION, _CANCELLED_SHARE = Threshold(1e-8, 1e-4), Threshold(1e-4, 1e-2)
# An infeasible iterate is at rest once the dual residual, and w / penalty - violation, are down to their rounding.
_AT_REST, _MULTIPLIERS_AT_REST = Threshold(1e-12, 1e-5), Threshold(1e-6, 1e-2)
# Beside the cost's gradient and scale. Under such a penalty, such terms of J'w are a sign of conflict too.
_HUGE_ROW_TERMS, _HIGH_PENALTY = Threshold(1e4, 1e2), 1e3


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

    # Constraints conflict where J'violation vanishes. A start may sit on a maximum of the violation, so the verdict
    # waits until x is at rest under the highest penalty.
    steepest = max_norm(jnp.where(violation[:, None] == 0, 0, local.jacobian))
    cancelled = _FLAT_VIOLATION.of(x) + _CANCELLED_SHARE.of(x) * steepest
    conflict = ~within & (max_norm(violation @ local.jacobian) <= cancelled * max_norm(violation))
    at_rest = max_norm(stationarity) <= _AT_REST.of(x) * (1 + steepest) * max_norm(w)
    at_rest &= max_norm(w / lagrangian.penalty - violation) <= _MULTIPLIERS_AT_REST.of(x) * max_norm(violation)
    infeasible = conflict & at_rest & (lagrangian.penalty >= highest_penalty(iterate))
    # Along a flat valley of the violation, multipliers that dwarf the cost are the earlier sign.
    row_terms, usual = max_norm(jnp.abs(w) @ jnp.abs(local.jacobian)), iterate.scale + max_norm(local.gradient)
    conflict |= (
        ~within & (row_terms > _HUGE_ROW_TERMS.of(x) * usual) & (lagrangian.penalty > _HIGH_PENALTY * iterate.scale)
    )
    finite = jnp.array([jnp.isfinite(part).all() for part in (x, *local)]).all()
    status = jnp.select(
        [~finite, solved, infeasible],
        [Status.INVALID_DATA, Status.SOLVED, Status.PRIMAL_INFEASIBLE],
        RUNNING,
    )
    residuals = (jnp.where(finite, max_norm(part), jnp.inf) for part in (violation, stationarity, products))
    return status.astype(jnp.int32), Residuals(*residuals), Standing(feasible, conflict)
