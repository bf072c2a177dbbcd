"""The Newton system that all methods share, in JAX.

Given rho and row weights W >= 0, each function factors it once and returns `solve(r, t) -> (dx, dv, dw)` with
(Q + rho I) dx + R'dw = r,  dv = R dx  and  dw = W dv + t.  A row without weight must have t = 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from robodiff.arrays import Array
from robodiff.qp.stacked import Stacked, product

Solve = Callable[[Array, Array], tuple[Array, Array, Array]]


def factor_normal(data: Stacked, rho: Array, weight: Array) -> Solve:
    """By Cholesky on the n-by-n matrix Q + rho I + R'WR: the cheapest, but large weights cost it digits."""
    general = data.C.shape[0]
    matrix = _cost_block(data, rho, weight) + product(data.C.T * weight[:general], data.C)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rounding in the sum is proportional to each diagonal entry; this much more keeps the matrix definite.
        guard = state[0]
        return 100 * guard, jnp.linalg.cholesky(matrix + guard * jnp.diag(jnp.diagonal(matrix)), symmetrize_input=False)

    first = jnp.array(2 * jnp.finfo(matrix.dtype).eps, matrix.dtype), jnp.full_like(matrix, jnp.nan)
    _, factor = lax.while_loop(lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 1), attempt, first)

    def solve(r: Array, t: Array) -> tuple[Array, Array, Array]:
        dx = linalg.cho_solve((factor, True), r - data.transposed_rows(t))
        dv = data.rows(dx)
        return dx, dv, weight * dv + t

    return solve


def factor_augmented(data: Stacked, rho: Array, weight: Array) -> Solve:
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
            # For a stiff bound, W dx + t would cancel; the balance of forces does not.
            balance = r - product(data.Q, dx) - rho * dx - product(dw, data.C)
            dw = jnp.concatenate([dw, jnp.where(weight[general:] > 1, balance, weight[general:] * dx + t[general:])])
        return dx, data.rows(dx), dw

    return solve


def _cost_block(data: Stacked, rho: Array, weight: Array) -> Array:
    bounds = weight[data.C.shape[0] :] if data.has_bounds else jnp.zeros_like(data.q)
    return data.Q + jnp.diag(rho + bounds)
