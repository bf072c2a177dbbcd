"""Implicit derivatives of a solution.

With the active rows r, a solution is a zero of F = [grad cost + J'w; r], so [H J'; J 0] [dx; dw] = -dF. This system
is singular if rows repeat or x is not unique. It is solved by the method of multipliers over the pseudo-inverse of
H + J'D J, which needs neither to be so.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, max_norm
from robodiff._common.thresholds import Threshold
from robodiff.bilevel.program import Expansion, Instance
from robodiff.bilevel.pseudo_inverse import pseudo_inverse

REFINEMENTS = 8
# Beside the cost's scale. Stiffer rows make the refinement converge sooner, until their rounding drowns the Hessian.
_STIFFNESS = Threshold(1e6, 1e2)
# The least damping, likewise, so that a direction in which x is not unique gets no derivative.
_DAMPING = Threshold(1e-10, 1e-6)
# Squared. It keeps a row whose gradient vanishes, as that of a b = 0 does at the origin, from acting through noise.
_LEAST_GRADIENT = 1e-6
Pair = tuple[Array, Array]


def follow(instance: Instance, x: Array, w: Array, is_equality: Array, local: Expansion) -> Pair:
    """The solution (x, w) as a function of the parameters. `local` is the expansion about it."""
    scale = jnp.maximum(max_norm(local.hessian), max_norm(local.gradient))
    scale = jnp.where(scale > 0, scale, 1)
    weights = scale / jnp.maximum(jnp.sum(local.jacobian**2, axis=1), _LEAST_GRADIENT)
    active = is_equality | (w > -weights * local.rows)
    jacobian, stiffness = jnp.where(active[:, None], local.jacobian, 0), _STIFFNESS.of(x) * weights
    matrix = local.hessian + jacobian.T @ (stiffness[:, None] * jacobian)
    inverse = pseudo_inverse(matrix, _DAMPING.of(x) * scale)

    # One vector, since JAX cannot transpose a linear solve of which only some parts depend on the parameters.
    def conditions(point: Array) -> Array:
        at, multipliers = jnp.split(point, [x.size])
        (cost, rows), pull_back = jax.vjp(lambda at: (instance.cost(at), instance.rows(at)), at)
        (stationarity,) = pull_back((jnp.ones_like(cost), jnp.where(active, multipliers, 0)))
        return jnp.concatenate([stationarity, jnp.where(active, rows, multipliers)])

    def solve_linear(_: Callable[[Array], Array], target: Array) -> Array:
        top, bottom = jnp.split(target, [x.size])

        def refine(_: int, point: Pair) -> Pair:
            dx, dw = point
            missing = jnp.where(active, bottom - jacobian @ dx, 0)
            change = inverse(top - local.hessian @ dx + (stiffness * missing - dw) @ jacobian)
            return dx + change, dw + stiffness * (jacobian @ change - missing)

        return jnp.concatenate(lax.fori_loop(0, REFINEMENTS, refine, (jnp.zeros_like(x), jnp.where(active, 0, bottom))))

    def solve_tangent(linearized: Callable[[Array], Array], target: Array) -> Array:
        return lax.custom_linear_solve(linearized, target, solve_linear, symmetric=True)

    root = lax.custom_root(conditions, jnp.concatenate([x, w]), lambda _, root: root, solve_tangent)
    return root[: x.size], root[x.size :]
