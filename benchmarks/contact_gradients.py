"""Checks a robot's gradients against central differences."""

import dataclasses

import jax
import numpy as np

from benchmarks.drives import STEPS, Drive
from robodiff import contact, rigid

WINDOW = 20  # steps
DIFFERENCES = 10.0 ** -np.arange(3, 9)


def gradient_errors(drive: Drive, seed: int) -> np.ndarray:
    """For each window of the drive, the relative error of a gradient in five random directions.

    They move the positions, the velocities, the controls, the masses and the friction. Of six differences the best
    counts, because a long one may span a kink and a short one has more rounding.
    """
    scene, controls, rng = drive.scene, drive.controls(seed), np.random.default_rng(seed)
    path = jax.device_get(contact.rollout(scene, drive.start, controls))
    along_q, along_v, weights = rng.normal(size=(3, scene.structure.nv))
    along_u, along_mass = rng.normal(size=controls[:WINDOW].shape), rng.normal(size=scene.body_mass.shape)

    def outcome(x: jax.Array, qpos: jax.Array, qvel: jax.Array, controls: jax.Array) -> jax.Array:
        mass, friction = scene.body_mass * (1 + x[3] * along_mass), scene.geom_friction * (1 + x[4])
        changed = dataclasses.replace(scene, body_mass=mass, geom_friction=friction)
        state = contact.State(rigid.integrate(scene, qpos, 0.01 * x[0] * along_q, 1.0), qvel + x[1] * along_v)
        last = contact.rollout(changed, state, controls + x[2] * along_u).qpos[-1]
        return weights @ rigid.difference(scene, qpos, last)

    @jax.jit
    def error(*start: jax.Array) -> jax.Array:
        steps = (DIFFERENCES[:, None, None] * np.eye(5)).reshape(-1, 5)
        ahead, behind = jax.vmap(lambda x: outcome(x, *start))(np.r_[steps, -steps]).reshape(2, -1, 5)
        gradient = jax.grad(outcome)(np.zeros(5), *start)
        return abs((ahead - behind) / (2 * DIFFERENCES[:, None]) - gradient).min(axis=0).max() / abs(gradient).max()

    starts = range(0, STEPS - WINDOW, WINDOW)
    return np.array([error(path.qpos[k], path.qvel[k], controls[k + 1 : k + 1 + WINDOW]) for k in starts])
