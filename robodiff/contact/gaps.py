"""What a distance asks of a speed. native/src/contact/gaps.hpp is the same in C++, and gives the reasons."""

import jax.numpy as jnp

from robodiff._common.arrays import Array

_MENDING_SPEED, _MENDING_TIME = 1.0, 0.02  # m/s or rad/s, and s
_LEAST_REBOUND, _LEAST_STEPS = 1e-3, 2  # m/s, and steps until its top


def gap_speed(gap: Array, dt: Array, push_out: float) -> Array:
    """What a gap adds to the speed at which it opens, which must then be zero or more. An overlap must shrink."""
    return jnp.where(gap < -push_out * dt, -push_out, gap / dt)


def mending_rate(error: Array, dt: Array) -> Array:
    """The share of an error that is mended per second."""
    is_small = (error <= _MENDING_SPEED * dt) | (dt >= _MENDING_TIME)
    time = jnp.where(error < _MENDING_SPEED * _MENDING_TIME, error / _MENDING_SPEED, _MENDING_TIME)
    return 1 / jnp.where(is_small, dt, time)


def with_bounce(
    offset: Array, restitution: Array, gap: Array, before: Array, free: Array, dt: Array
) -> tuple[Array, Array, Array]:
    """The offsets in the solves that move the positions and that complete an impact, and whether it bounces.

    `before` is the gap's speed at the start of the step, and `free` that without constraints.
    """
    change, rebound = free - before, -restitution * free
    bounces = (gap < -free * dt) & (rebound > _LEAST_STEPS * abs(change) + _LEAST_REBOUND)
    share = jnp.where(gap > 0, -gap / jnp.where(bounces, free * dt, 1), 0)
    completing = -rebound - (1 + restitution) * change * (0.5 - share)
    return jnp.where(bounces, offset - (1 - share) * rebound, offset), jnp.where(bounces, completing, 0), bounces
