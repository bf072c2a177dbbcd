"""Exact rollouts under a feedback law, and their costs. They compile apart, so that a new cost is cheap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from robodiff._common.arrays import Array
from robodiff.trajopt.dynamics import Dynamics, State


class Trajectory(NamedTuple):
    states: State  # (T + 1, ...)
    inputs: Array  # (T, nu)


class Policy(NamedTuple):
    """About a trajectory, the input changes by share * offsets + gains @ (the tangent vector to the state)."""

    offsets: Array  # (T, nu)
    gains: Array  # (T, nu, n)


def take(tree: State, index: object) -> State:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@jax.jit
def roll_out(
    dynamics: Dynamics, nominal: Trajectory, policy: Policy, shares: Array, limits: Array
) -> tuple[Trajectory, Array]:
    """For each restart and each share, the trajectory and whether any of its steps failed."""

    def roll_one(nominal: Trajectory, policy: Policy, share: Array) -> tuple[Trajectory, Array]:
        def advance(x: State, stage: tuple[State, Array, Policy]) -> tuple[State, tuple[State, Array, Array]]:
            reference, u, (offset, gain) = stage
            u = jnp.clip(u + share * offset + (gain * dynamics.difference(reference, x)).sum(axis=1), *limits)
            after = _like(x, dynamics.step(x, u, 0.0))
            return after, (after, u, dynamics.failed(after) | ~jnp.isfinite(ravel_pytree(after)[0]).all())

        start, references = take(nominal.states, 0), take(nominal.states, slice(-1))
        _, (states, inputs, failed) = lax.scan(advance, start, (references, nominal.inputs, policy))
        states = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, states)
        return Trajectory(states, inputs), failed.any()

    # One flat batch compiles and runs faster than two nested ones.
    restarts = len(nominal.inputs)
    nominal, policy = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(shares), axis=0), (nominal, policy))
    results = jax.vmap(roll_one)(nominal, policy, jnp.tile(shares, restarts))
    return jax.tree.map(lambda leaf: leaf.reshape(restarts, len(shares), *leaf.shape[1:]), results)


@jax.jit
def total_costs(cost: Partial, final_cost: Partial, trajectories: Trajectory, failed: Array) -> Array:
    """(restarts, shares). Infinite for a failed rollout, so that any other is better."""

    def total(states: State, inputs: Array) -> Array:
        running = jax.vmap(cost)(take(states, slice(-1)), inputs, jnp.arange(len(inputs)))
        final = final_cost(take(states, -1))
        for name, shape in (("cost", running.shape[1:]), ("final_cost", jnp.shape(final))):
            if shape:
                raise ValueError(f"{name} must return a scalar, but returns shape {shape}")
        return running.sum() + final

    totals = jax.vmap(jax.vmap(total))(*trajectories)
    return jnp.where(failed | ~jnp.isfinite(totals), jnp.inf, totals)


def _like(x: State, after: State) -> State:
    def layout(state: State) -> tuple[object, list[tuple[int, ...]]]:
        return jax.tree.structure(state), [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]

    if layout(after) != layout(x):
        raise ValueError(f"step must return a state like the start, {layout(x)}, but returns {layout(after)}")
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), x, after)
