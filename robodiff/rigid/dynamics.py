"""The terms of M(q) dv/dt + bias(q, v) = forces.

These are the composite rigid body and Newton-Euler algorithms of Featherstone's "Rigid Body Dynamics Algorithms". In
the world's axes and about one point, each of their recursions is a sum over ancestors or descendants. That point is
the origin of each tree's first moving body, so no digits are lost far from the world's origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from robodiff.arrays import Array
from robodiff.rigid.frames import Frames
from robodiff.rigid.model import Model
from robodiff.rigid.rows import as_state, picked, summed
from robodiff.rigid.tree import Tree, tree_of
from robodiff.vectors import compose, cross, dot, rotate, rotate_back


class _Bodies(NamedTuple):
    mass: Array  # (n, 1)
    centre: Array  # (n, 3)
    inertia: Array  # (n, 3, 3), about the centre
    rotation: Array


def mass_matrix(model: Model, frames: Frames) -> Array:
    """(nv, nv), with the armature on its diagonal."""
    tree, dtype = tree_of(model.structure), frames.position.dtype
    armature = jnp.where(np.eye(model.structure.nv, dtype=bool), jnp.asarray(model.dof_armature, dtype), 0)
    if tree.loose_bodies is not None:
        return _loose_mass_matrix(_bodies(model, frames, tree.loose_bodies)) + armature
    (mass, centre, inertia, _), angular, linear = _about_roots(model, tree, frames)
    about_root = (inertia + _parallel_axis(mass, centre)).reshape(-1, 9)
    mass, moment, inertia = _sums(model.structure.moves.T, mass, mass * centre, about_root)
    force = mass * linear + cross(angular, moment)
    torque = rotate(inertia.reshape(-1, 3, 3), angular) + cross(moment, linear)
    lower = jnp.where(tree.precedes, dot(force[:, None], linear) + dot(torque[:, None], angular), 0)
    return jnp.where(tree.precedes, lower, lower.T) + armature


def bias_forces(model: Model, frames: Frames, qvel: Array) -> Array:
    """(nv,): the forces that balance gravity and the Coriolis and centrifugal terms, as MuJoCo's qfrc_bias."""
    tree, moves, dtype = tree_of(model.structure), model.structure.moves, frames.position.dtype
    qvel, gravity = as_state("qvel", qvel, model.structure.nv, dtype), jnp.asarray(model.gravity, dtype)
    if tree.loose_bodies is not None:
        return _loose_bias_forces(_bodies(model, frames, tree.loose_bodies), qvel.reshape(-1, 6)[:, 3:], gravity)
    (mass, centre, inertia, _), angular, linear = _about_roots(model, tree, frames)
    dof_spin, dof_velocity = angular * qvel[:, None], linear * qvel[:, None]
    carrier_spin, carrier_velocity = _sums(tree.carries, dof_spin, dof_velocity)
    dof_acceleration = cross(carrier_spin, dof_velocity) + cross(carrier_velocity, dof_spin)
    spin, velocity, spin_rate, acceleration = _sums(
        moves, dof_spin, dof_velocity, cross(carrier_spin, dof_spin), dof_acceleration
    )
    force = mass * (acceleration + cross(spin_rate, centre) + cross(spin, velocity + cross(spin, centre)) - gravity)
    torque = rotate(inertia, spin_rate) + cross(spin, rotate(inertia, spin)) + cross(centre, force)
    force, torque = _sums(moves.T, force, torque)
    return dot(linear, force) + dot(angular, torque)


def _sums(mask: np.ndarray, *arrays: Array) -> list[Array]:
    ends = np.cumsum([array.shape[1] for array in arrays])
    return jnp.split(summed(mask, jnp.concatenate(arrays, axis=1)), ends[:-1], axis=1)


def _bodies(model: Model, frames: Frames, indices: np.ndarray) -> _Bodies:
    """In their own frames."""
    arrays = (model.body_mass[:, None], model.body_ipos, model.body_inertia, frames.rotation)
    return _Bodies(*(picked(jnp.asarray(array, frames.position.dtype), indices) for array in arrays))


def _about_roots(model: Model, tree: Tree, frames: Frames) -> tuple[_Bodies, Array, Array]:
    """The bodies, and the angular and linear velocity of each dof, in the world's axes about the roots."""
    mass, centre, inertia, rotation = _bodies(model, frames, np.arange(model.structure.nbody))
    # The results do not depend on which point is chosen.
    roots = jax.lax.stop_gradient(frames.position)
    centre = frames.position - roots[tree.body_root] + rotate(rotation, centre)
    bodies = _Bodies(mass, centre, compose(compose(rotation, inertia), rotation.mT), rotation)
    return bodies, frames.angular, frames.linear + cross(frames.anchor - roots[tree.dof_root], frames.angular)


def _parallel_axis(mass: Array, centre: Array) -> Array:
    on_diagonal = jnp.where(np.eye(3, dtype=bool), dot(centre, centre)[:, None, None], 0)
    return mass[..., None] * (on_diagonal - centre[:, None] * centre[..., None])


def _loose_mass_matrix(bodies: _Bodies) -> Array:
    """A free joint's linear velocity is in the world's axes and its angular velocity in the body's."""
    mass, centre, inertia, rotation = bodies
    coupling = cross((mass * centre)[:, None], rotation)
    upper = jnp.concatenate([jnp.where(np.eye(3, dtype=bool), mass[..., None], 0), coupling], axis=2)
    lower = jnp.concatenate([coupling.mT, inertia + _parallel_axis(mass, centre)], axis=2)
    blocks, count = jnp.concatenate([upper, lower], axis=1), len(mass)
    return jnp.where(np.eye(count, dtype=bool)[:, None, :, None], blocks[:, :, None], 0).reshape(6 * count, 6 * count)


def _loose_bias_forces(bodies: _Bodies, spin: Array, gravity: Array) -> Array:
    mass, centre, inertia, rotation = bodies
    centripetal = cross(spin, cross(spin, centre))
    force = mass * (rotate(rotation, centripetal) - gravity)
    torque = cross(spin, rotate(inertia, spin)) + mass * cross(centre, centripetal - rotate_back(rotation, gravity))
    return jnp.concatenate([force, torque], axis=1).reshape(-1)
