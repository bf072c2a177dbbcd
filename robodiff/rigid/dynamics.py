"""The terms of M(q) dv/dt + bias(q, v) = forces.

These are the composite rigid body and Newton-Euler algorithms of Featherstone's "Rigid Body Dynamics Algorithms". In
the world's axes and about one point, each of their recursions is a sum over ancestors or descendants. That point is
the origin of each tree's first moving body, so no digits are lost far from the world's origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array
from robodiff.rigid.algebra import CROSS, apply, bilinear, bodies_first, bodies_last, compose, cross, skew
from robodiff.rigid.frames import Frames
from robodiff.rigid.model import Model
from robodiff.rigid.selection import as_state, picked, summed
from robodiff.rigid.tree import Tree, tree_of

# Spatial vectors have their linear part first. This is the cross product of two motions.
_MOTION_CROSS = np.zeros((6, 6, 6))
_MOTION_CROSS[:3, 3:, :3] = _MOTION_CROSS[:3, :3, 3:] = _MOTION_CROSS[3:, 3:, 3:] = CROSS
_FORCE_CROSS = -_MOTION_CROSS.transpose(2, 1, 0)


class _Bodies(NamedTuple):
    mass: Array  # (n,)
    centre: Array  # (3, n)
    inertia: Array  # (3, 3, n), about the centre
    rotation: Array  # (3, 3, n)


def mass_matrix(model: Model, frames: Frames) -> jax.Array:
    """(nv, nv), with the armature on its diagonal."""
    tree, dtype = tree_of(model.structure), frames.position.dtype
    armature = jnp.where(np.eye(model.structure.nv, dtype=bool), jnp.asarray(model.dof_armature, dtype), 0)
    if tree.loose_bodies is not None:
        return _loose_mass_matrix(_bodies(model, frames, tree.loose_bodies)) + armature
    inertias, motions = _about_roots(model, tree, frames)
    momenta = apply(summed(model.structure.moves.T, inertias), motions)
    lower = jnp.where(tree.precedes, apply(momenta.T[..., None], motions), 0)
    return jnp.where(tree.precedes, lower, lower.T) + armature


def bias_forces(model: Model, frames: Frames, qvel: ArrayLike) -> jax.Array:
    """(nv,): the forces that balance gravity and the Coriolis and centrifugal terms, as MuJoCo's qfrc_bias."""
    tree, moves, dtype = tree_of(model.structure), model.structure.moves, frames.position.dtype
    qvel, gravity = as_state("qvel", qvel, model.structure.nv, dtype), jnp.asarray(model.gravity, dtype)[:, None]
    if tree.loose_bodies is not None:
        return _loose_bias_forces(_bodies(model, frames, tree.loose_bodies), qvel.reshape(-1, 6)[:, 3:].T, gravity)
    inertias, motions = _about_roots(model, tree, frames)
    steps = motions * qvel
    velocities = summed(moves, steps)
    accelerations = summed(moves, bilinear(_MOTION_CROSS, summed(tree.carries, steps), steps))
    forces = apply(inertias, accelerations - jnp.pad(gravity, ((0, 3), (0, 0))))
    forces += bilinear(_FORCE_CROSS, velocities, apply(inertias, velocities))
    return apply(motions, summed(moves.T, forces))


def _bodies(model: Model, frames: Frames, indices: np.ndarray) -> _Bodies:
    """In their own frames."""
    arrays = (model.body_mass, model.body_ipos, model.body_inertia, frames.rotation)
    return _Bodies(*(picked(bodies_last(array, frames.position.dtype), indices) for array in arrays))


def _about_roots(model: Model, tree: Tree, frames: Frames) -> tuple[Array, Array]:
    """The bodies' spatial inertias (6, 6, nbody) and the dofs' motions (6, nv), in the world's axes."""
    mass, centre, inertia, rotation = _bodies(model, frames, np.arange(model.structure.nbody))
    # The results do not depend on which point is chosen.
    roots = jax.lax.stop_gradient(frames.position.T)
    arm = skew(frames.position.T - roots[:, tree.body_root] + apply(rotation, centre))
    inertia = compose(compose(rotation, inertia), rotation.swapaxes(0, 1)) - mass * compose(arm, arm)
    linear = frames.linear.T + cross(frames.anchor.T - roots[:, tree.dof_root], frames.angular.T)
    return _blocks(mass, -mass * arm, inertia), jnp.concatenate([linear, frames.angular.T])


def _blocks(mass: Array, coupling: Array, inertia: Array) -> Array:
    upper = jnp.concatenate([jnp.where(np.eye(3, dtype=bool)[..., None], mass, 0), coupling], axis=1)
    return jnp.concatenate([upper, jnp.concatenate([coupling.swapaxes(0, 1), inertia], axis=1)])


def _about_origins(bodies: _Bodies) -> tuple[Array, Array]:
    """The cross product with the first moment of mass, and the inertia about the origin, in each body's frame."""
    arm = skew(bodies.centre)
    return bodies.mass * arm, bodies.inertia - bodies.mass * compose(arm, arm)


def _loose_mass_matrix(bodies: _Bodies) -> Array:
    """A free joint's linear velocity is in the world's axes and its angular velocity in the body's."""
    moment, inertia = _about_origins(bodies)
    blocks, count = bodies_first(_blocks(bodies.mass, compose(bodies.rotation, -moment), inertia)), len(bodies.mass)
    return jnp.where(np.eye(count, dtype=bool)[:, None, :, None], blocks[:, :, None], 0).reshape(6 * count, 6 * count)


def _loose_bias_forces(bodies: _Bodies, spin: Array, gravity: Array) -> Array:
    moment, inertia = _about_origins(bodies)
    momenta = apply(jnp.stack([-moment, inertia]), spin)
    force, torque = jnp.unstack(apply(skew(spin), momenta[:, None]))
    force = apply(bodies.rotation, force) - bodies.mass * gravity
    torque -= apply(moment, apply(bodies.rotation.swapaxes(0, 1), gravity))
    return jnp.concatenate([force, torque]).T.reshape(-1)
