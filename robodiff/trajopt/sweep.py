"""The backward pass, with a QP for the limits at each step (Tassa, Mansard and Todorov, "Control-limited differential
dynamic programming")."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from robodiff import qp
from robodiff._common.arrays import Array
from robodiff.trajopt.expansion import Quadratic
from robodiff.trajopt.rollouts import Policy, take

_DIAGONAL_ROUNDINGS = 100  # machine epsilons, which keep a semidefinite Hessian definite in spite of its rounding


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
def sweep(
    jacobians: Array, costs: Quadratic, inputs: Array, regularization: Array, limits: Array
) -> tuple[Policy, Array]:
    """For each restart, the policy and the fall in cost that the model promises for it, which is NaN on failure."""
    n = jacobians.shape[1]
    own = jnp.diagonal(costs.hessian[:-1, n:, n:], axis1=1, axis2=2).mean(axis=0)
    damping = jnp.diag(regularization * jnp.where(own > 0, own, 1))

    def back(value: Quadratic, stage: tuple[Array, Quadratic, Array]) -> tuple[Quadratic, tuple[Policy, Array]]:
        jacobian, cost, u = stage
        gradient = cost.gradient + value.gradient @ jacobian
        hessian = (cost.hessian + jacobian.T @ value.hessian @ jacobian).at[n:, n:].add(damping)
        offset, gain = _best_change(hessian[n:, n:], gradient[n:], hessian[n:, :n], limits - u)
        closed_loop, hessian_product = jnp.concatenate([jnp.eye(n, dtype=u.dtype), gain]), hessian[:, n:] @ offset
        curvature = closed_loop.T @ hessian @ closed_loop
        value = Quadratic((gradient + hessian_product) @ closed_loop, (curvature + curvature.T) / 2)
        return value, (Policy(offset, gain), -offset @ (gradient + hessian_product / 2)[n:])

    last = Quadratic(costs.gradient[-1, :n], costs.hessian[-1, :n, :n])
    with jax.default_matmul_precision("highest"):
        _, stages = lax.scan(back, last, (jacobians, take(costs, slice(-1)), inputs), reverse=True)
    policy, falls = stages
    return policy, jnp.where(jnp.isfinite(policy.gains).all(), falls.sum(), jnp.nan)


def _best_change(curvature: Array, slope: Array, coupling: Array, room: Array) -> tuple[Array, Array]:
    """The input's best change within `room`, (2, nu), and its derivative in the state while the same limits bind."""
    identity, precision = jnp.eye(len(slope), dtype=slope.dtype), jnp.finfo(slope.dtype)
    # With a unit diagonal, a multiplier and a distance to a limit have the same units, and can be compared.
    diagonal = jnp.diagonal(curvature)
    scale = jnp.sqrt(jnp.where(diagonal > precision.tiny, diagonal, 1))
    Q = jnp.where(identity > 0, 1 + _DIAGONAL_ROUNDINGS * precision.eps, curvature / jnp.outer(scale, scale))
    q, (low, high) = slope / scale, room * scale
    solution = qp.solve(qp.Problem(Q, q, lb=low, ub=high), qp.Proximal())
    at_low, at_high = -solution.z_box > jnp.abs(solution.x - low), solution.z_box > jnp.abs(high - solution.x)
    free, held = ~(at_low | at_high | (low == high)), jnp.where(at_low, low, jnp.where(at_high, high, 0))

    # The QP has chosen the limits. Solving for the free inputs makes the step exact, however small it has become.
    right = jnp.where(free[:, None], -jnp.column_stack([q + Q @ held, coupling / scale[:, None]]), 0)
    answer = jnp.linalg.solve(jnp.where(jnp.outer(free, free), Q, identity), right)
    offset = jnp.clip(held + answer[:, 0], low, high) / scale
    return jnp.where(solution.status == qp.Status.SOLVED, offset, jnp.nan), answer[:, 1:] / scale[:, None]
