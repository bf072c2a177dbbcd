"""Programs that several tests share."""

import jax.numpy as jnp
import numpy as np

from robodiff import bilevel

DIRECTIONS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def _split(x):
    friction, normal, slip = jnp.split(x.reshape(-1, 6), [4, 5], axis=1)
    return friction, normal[:, 0], slip[:, 0]


def _margins(x, p):
    friction, normal, slip = _split(x)
    return slip[:, None] + p["velocity"] @ DIRECTIONS.T, p["mu"] * normal - friction.sum(1)


def _balance(x, p):
    friction, normal, slip = _split(x)
    sliding, cone = _margins(x, p)
    return normal.sum() - p["weight"], p["gap"] * normal, (sliding * friction).sum(1), cone * slip


def drag(x):
    return _split(x)[0].sum(0) @ DIRECTIONS


# Stewart and Trinkle's friction at several points that share a weight. No constraint qualification holds.
FRICTION = bilevel.Program(
    lambda x, _: jnp.sum(x.reshape(-1, 6)[:, :5] ** 2),
    _balance,
    lambda x, p: [-x, *(-margin for margin in _margins(x, p))],
)


def friction_samples(count):
    """Parameters for five points, of which the last is in the air, and the drag that Coulomb's law gives."""
    rng = np.random.default_rng(0)
    velocity = rng.normal(size=(count, 1, 2)) * (rng.random((count, 1, 1)) < 0.8)
    mu, weight = rng.uniform(0.1, 1, count), rng.uniform(1, 10, count)
    against = DIRECTIONS[np.argmin(velocity[:, 0] @ DIRECTIONS.T, axis=1)] * velocity.any(axis=2)
    gap = np.tile([0, 0, 0, 0, 0.1], (count, 1))
    parameters = {"velocity": velocity.repeat(5, axis=1), "mu": mu, "weight": weight, "gap": gap}
    return parameters, (mu * weight)[:, None] * against
