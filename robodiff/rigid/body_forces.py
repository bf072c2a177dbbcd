"""What acts on bodies besides weight and contact, as forces on the dofs. native/src/rigid/body_forces.hpp is alike."""

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, dot, rotate, rotate_back, rotation_matrix
from robodiff.rigid.attachments import frames_on, joint_forces, points_on, velocities
from robodiff.rigid.frames import Frames
from robodiff.rigid.model import Model

_LEAST_MASS = _LEAST_MOMENT = 1e-15


def applied(model: Model, frames: Frames, bodies: np.ndarray, forces: Array, torques: Array = 0.0) -> Array:
    """(nv,), of (n, 3) forces at the bodies' centres of mass and torques, in the world's axes."""
    centres = points_on(frames, bodies, model.body_ipos[bodies])
    return joint_forces(frames, model.structure.moves[bodies], centres, forces, torques).sum(axis=0)


def compensation(model: Model, frames: Frames) -> Array:
    """(nv,), as MuJoCo's qfrc_gravcomp."""
    lift = -(model.body_gravcomp * model.body_mass)[:, None] * model.gravity
    return applied(model, frames, np.arange(model.structure.nbody), lift)


def drag(model: Model, frames: Frames, qvel: Array) -> Array:
    """(nv,), as MuJoCo's qfrc_fluid.

    It is the quadratic drag of the box that has each body's inertia, and the viscous drag of a sphere as large.
    """
    structure, bodies = model.structure, np.arange(model.structure.nbody)
    quaternions = jnp.asarray(structure.source.compiled.body_iquat, qvel.dtype)
    principal, has_mass = rotation_matrix(quaternions), (model.body_mass > _LEAST_MASS)[:, None]
    moments = dot(principal.mT, compose(model.body_inertia, principal).mT)
    spread = moments.sum(axis=1, keepdims=True) - 2 * moments
    box = jnp.sqrt(
        6 * jnp.where(spread > _LEAST_MOMENT, spread, _LEAST_MOMENT) / jnp.where(has_mass, model.body_mass[:, None], 1)
    )
    centres, axes = frames_on(frames, bodies, model.body_ipos, quaternions)
    velocity, spin = velocities(frames, structure.moves, centres, qvel)
    velocity, spin = rotate_back(axes, velocity - model.wind), rotate_back(axes, spin)
    a, b, diameter = jnp.roll(box, 1, axis=1), jnp.roll(box, 2, axis=1), box.mean(axis=1, keepdims=True)
    viscous = np.pi * diameter * model.viscosity
    force = -(3 * viscous + model.density * a * b * abs(velocity) / 2) * velocity
    torque = -(viscous * diameter**2 + model.density * box * (a**4 + b**4) * abs(spin) / 64) * spin
    return applied(model, frames, bodies, has_mass * rotate(axes, force), has_mass * rotate(axes, torque))
