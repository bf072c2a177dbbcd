"""The KKT system of a Newton step, which all methods share, in JAX.

Given rho and row weights W >= 0, each function factors it once and returns `solve(r, t) -> (dx, dv, dw)` with
(Q + rho I) dx + R'dw = r,  dv = R dx  and  dw = W dv + t.  A row without weight must have t = 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from robodiff._common.arrays import Array
from robodiff._common.xla import cholesky
from robodiff._common.xla.batches import any_in_batch
from robodiff.qp.equilibration import Scaled
from robodiff.qp.standard_form import StandardForm, product

# Rounding in a sum is proportional to each diagonal entry, and so many machine epsilons more keep the matrix definite.
# The guard grows after each failure, until it has passed the last share.
_FIRST_GUARD, _GUARD_GROWTH, _LAST_GUARD = 2, 100, 0.01

Solve = Callable[[Array, Array], tuple[Array, Array, Array]]


def factor_normal(problem: Scaled, rho: Array, weight: Array) -> Solve:
    """By Cholesky on the n-by-n matrix Q + rho I + R'WR: the cheapest, but large weights cost it digits."""
    data = problem.data
    stiffness = product(problem.columns, weight[: data.C.shape[0], None] * data.C)
    matrix = _cost_block(data, rho, weight) + stiffness
    identity = jnp.eye(data.q.size, dtype=data.q.dtype)

    def failed(guard: Array, factor: Array) -> Array:
        return jnp.isnan(factor[-1, -1]) & (guard < _LAST_GUARD)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        guard = jnp.where(failed(*state), _GUARD_GROWTH, 1) * state[0]
        return guard, cholesky.factor(matrix + guard * identity * matrix)

    # The loop starts as if a smaller guard had failed.
    guard = _FIRST_GUARD / _GUARD_GROWTH * jnp.finfo(matrix.dtype).eps
    first = jnp.array(guard, matrix.dtype), jnp.full_like(matrix, jnp.nan)
    _, factor = lax.while_loop(lambda state: any_in_batch(failed(*state)), attempt, first)

    def solve(r: Array, t: Array) -> tuple[Array, Array, Array]:
        dx = cholesky.solve(factor, r - data.transposed_rows(t))
        dv = data.rows(dx)
        return dx, dv, weight * dv + t

    return solve


def factor_augmented(data: StandardForm, rho: Array, weight: Array) -> Solve:
    """By pivoted LU on [Q + rho I, C'; C, -1/W], which stays accurate however stiff the rows are."""
    general, n = data.C.shape
    # Each row is scaled so that a slight one, or one without weight, leaves a diagonal entry of -1.
    scale = jnp.sqrt(jnp.minimum(weight[:general], 1))
    compliance = 1 / jnp.maximum(weight[:general], 1)
    rows = scale[:, None] * data.C
    factors = linalg.lu_factor(jnp.block([[_cost_block(data, rho, weight), rows.T], [rows, -jnp.diag(compliance)]]))

    def solve(r: Array, t: Array) -> tuple[Array, Array, Array]:
        top = r - t[general:] if data.has_bounds else r
        bottom = -t[:general] * compliance / jnp.where(scale > 0, scale, 1)
        result = linalg.lu_solve(factors, jnp.concatenate([top, bottom]))
        dx, dw = result[:n], scale * result[n:]
        if data.has_bounds:
            # For a stiff bound, W dx + t would cancel; the first equation does not.
            balance = r - product(data.Q, dx) - rho * dx - product(dw, data.C)
            dw = jnp.concatenate([dw, jnp.where(weight[general:] > 1, balance, weight[general:] * dx + t[general:])])
        return dx, data.rows(dx), dw

    return solve


def _cost_block(data: StandardForm, rho: Array, weight: Array) -> Array:
    bounds = weight[data.C.shape[0] :] if data.has_bounds else 0
    return data.Q + (rho + bounds) * jnp.eye(data.q.size, dtype=data.q.dtype)
