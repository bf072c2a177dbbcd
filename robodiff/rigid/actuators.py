"""Actuators' transmissions and activations, as MuJoCo defines them. native/src/rigid/actuators.hpp is alike."""

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.joint_layout import FREE
from robodiff._common.vectors import clip, dot, rotate, rotate_back, rotation_matrix
from robodiff.rigid.attachments import joint_forces, site_frames
from robodiff.rigid.frames import Frames
from robodiff.rigid.mechanism import Dynamics, Transmission
from robodiff.rigid.model import Model
from robodiff.rigid.quaternions import from_rotation, rotation_between
from robodiff.rigid.structure import Structure
from robodiff.rigid.tendons import Coordinates


def transmissions(model: Model, frames: Frames, qpos: Array, tendons: Coordinates) -> Coordinates:
    """As MuJoCo's actuator_length and actuator_moment."""
    structure, listed = model.structure, model.structure.mechanism.actuators
    kinds = listed["transmission"]
    lengths = qpos[structure.actuator_qpos]
    jacobian = jnp.asarray(np.eye(structure.nv, dtype=qpos.dtype)[structure.actuator_dof])
    for members, find in (
        (kinds == Transmission.TENDON, lambda own: Coordinates(*(part[listed["target"][own]] for part in tendons))),
        (_on_turning_joint(listed), lambda own: _of_joints(structure, qpos, listed[own], model.actuator_axis[own])),
        (kinds == Transmission.SITE, lambda own: _of_sites(model, frames, listed[own], model.actuator_axis[own])),
    ):
        if len(own := np.flatnonzero(members)):
            found = find(own)
            lengths, jacobian = lengths.at[own].set(found.length), jacobian.at[own].set(found.jacobian)
    return Coordinates(model.actuator_gear * lengths, model.actuator_gear[:, None] * jacobian)


def has_length(structure: Structure) -> np.ndarray:
    """(nu,): False where it stays zero however the transmission moves."""
    listed = structure.mechanism.actuators
    lacks = (listed["transmission"] == Transmission.SITE) & (listed["reference_site"] < 0)
    turns = _on_turning_joint(listed)
    lacks[turns] = structure.jnt_type[listed["target"][turns]] == FREE
    return ~lacks


def activate(model: Model, act: Array, control: Array, dt: Array) -> tuple[Array, Array]:
    """What each gain multiplies (nu,), and the activations at the end of the step (na,)."""
    listed, control = model.structure.mechanism.actuators, clip(control, *model.actuator_ctrlrange.T)
    if not len(own := np.flatnonzero(listed["dynamics"])):
        return control, act
    dynamics, share = listed["dynamics"][own], dt / model.actuator_timeconst[own]
    filtered = (control[own] - act) * jnp.where(dynamics == Dynamics.FILTER, share, -jnp.expm1(-share))
    change = jnp.where(dynamics == Dynamics.INTEGRATOR, dt * control[own], filtered)
    later = clip(act + change, *model.actuator_actrange[own].T)
    return control.at[own].set(jnp.where(listed["is_early"][own], later, act)), later


def _on_turning_joint(listed: np.ndarray) -> np.ndarray:
    return np.isin(listed["transmission"], (Transmission.JOINT, Transmission.JOINT_IN_PARENT))


def _of_joints(structure: Structure, qpos: Array, listed: np.ndarray, gear: Array) -> Coordinates:
    """Ball and free ones."""
    joints, axes = listed["target"], np.eye(structure.nv, dtype=qpos.dtype)
    is_free = (structure.jnt_type[joints] == FREE)[:, None]
    turn = qpos[structure.jnt_qposadr[joints, None] + 3 * is_free + np.arange(4)]
    axis = jnp.where(is_free, gear[:, 3:], gear[:, :3])
    in_parent = listed["transmission"][:, None] == Transmission.JOINT_IN_PARENT
    axis = jnp.where(in_parent, rotate_back(rotation_matrix(turn), axis), axis)
    dofs = structure.jnt_dofadr[joints, None] + np.arange(3)
    jacobian = rotate_back(axes[dofs], is_free * gear[:, :3]) + rotate_back(axes[dofs + 3 * is_free], axis)
    angles = rotation_between(jnp.zeros_like(turn).at[:, 0].set(1), turn)
    return Coordinates(jnp.where(is_free[:, 0], 0, dot(axis, angles)), jacobian)


def _of_sites(model: Model, frames: Frames, listed: np.ndarray, gear: Array) -> Coordinates:
    """A wrench in a site's frame, or in that of a reference site, which then bears its reaction."""
    structure, is_relative = model.structure, listed["reference_site"] >= 0
    sites, references = listed["target"], np.where(is_relative, listed["reference_site"], listed["target"])
    (point, own), (reference, axes) = site_frames(model, frames, sites), site_frames(model, frames, references)
    force, torque = rotate(axes, gear[:, :3]), rotate(axes, gear[:, 3:])
    moves = structure.moves[structure.site_bodyid[sites]]
    other = structure.moves[structure.site_bodyid[references]] & is_relative[:, None]
    jacobian = joint_forces(frames, moves & ~other, point, force, torque)
    jacobian -= joint_forces(frames, other & ~moves, reference, force, torque)
    lengths = dot(force, point - reference) + dot(gear[:, 3:], rotation_between(*map(from_rotation, (axes, own))))
    return Coordinates(jnp.where(is_relative, lengths, 0), jacobian)
