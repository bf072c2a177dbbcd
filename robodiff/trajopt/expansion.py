"""The linear dynamics and quadratic costs about each restart's trajectory, in the tangent spaces of its states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from robodiff import smoothing
from robodiff._common.arrays import Array
from robodiff.trajopt.dynamics import Dynamics, State
from robodiff.trajopt.rollouts import Trajectory, take


class Quadratic(NamedTuple):
    """In the tangent vector and then the input, for steps 0..T. The last step's input plays no part."""

    gradient: Array  # (T + 1, n + nu)
    hessian: Array  # (T + 1, n + nu, n + nu), positive semidefinite


def tangent_size(dynamics: Dynamics, x: State) -> int:
    shape = jax.eval_shape(dynamics.difference, x, x).shape
    if len(shape) != 1:
        raise ValueError(f"difference must return a vector, but returns shape {shape}")
    return shape[0]


@jax.jit
def linearize(dynamics: Dynamics, nominal: Trajectory, method: smoothing.Method, key: Array, progress: Array) -> Array:
    """(restarts, T, n, n + nu): A beside B."""

    def local_step(dx: Array, u: Array, kappa: Array, ends: tuple[State, State]) -> Array:
        return dynamics.difference(ends[1], dynamics.step(dynamics.integrate(ends[0], dx), u, kappa))

    stages = (nominal.inputs, *(take(nominal.states, (slice(None), part)) for part in (slice(-1), slice(1, None))))
    inputs, before, after = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), stages)
    origins = jnp.zeros((len(inputs), tangent_size(dynamics, take(before, 0))), inputs.dtype)
    model = smoothing.linearize(local_step, origins, inputs, method, key, progress, extras=(before, after))
    jacobians = jnp.concatenate([model.A, model.B], axis=-1).astype(inputs.dtype)
    return jacobians.reshape(*nominal.inputs.shape[:2], *jacobians.shape[1:])


@jax.jit
def expand_costs(dynamics: Dynamics, cost: Partial, final_cost: Partial, nominal: Trajectory) -> Quadratic:
    """With a leading axis of restarts. Negative curvature is dropped, so that every QP of the sweep is convex."""
    n = tangent_size(dynamics, take(nominal.states, (0, 0)))
    _, steps, nu = nominal.inputs.shape

    def expand(x: State, u: Array, t: Array) -> Quadratic:
        def value(change: Array) -> Array:
            moved = dynamics.integrate(x, change[:n])
            # A branch under vmap stops the derivatives of the side not taken, even those that are not finite.
            return jax.lax.cond(
                t < steps,
                lambda: jnp.asarray(cost(moved, u + change[n:], t), u.dtype),
                lambda: jnp.asarray(final_cost(moved), u.dtype),
            )

        hessian, gradient = jax.jacfwd(lambda change: (jax.grad(value)(change),) * 2, has_aux=True)(
            jnp.zeros(n + nu, u.dtype)
        )
        return Quadratic(gradient, hessian)

    padded = jnp.pad(nominal.inputs, ((0, 0), (0, 1), (0, 0)))
    gradient, hessian = jax.vmap(jax.vmap(expand), (0, 0, None))(nominal.states, padded, jnp.arange(steps + 1))
    values, vectors = jnp.linalg.eigh(hessian)
    negative = jnp.einsum("...ik,...k,...jk->...ij", vectors, jnp.minimum(values, 0), vectors, precision="highest")
    return Quadratic(gradient, hessian - negative)
