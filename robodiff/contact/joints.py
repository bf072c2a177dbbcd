"""The part of a step's equation that has nothing to do with contact: inertia, springs, dampers, actuators, limits and
dry friction. native/src/contact/joint_terms.hpp and assembly.cpp are the same in C++."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.equation import Rows
from robodiff.contact.gyroscopic import gyroscopic_correction
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.joint_layout import BALL
from robodiff.vectors import clip, dot, length, unit

# A quasistatic servo at its force limit leaves its dof with no resistance at all. It keeps this share of its own.
_SATURATED_SHARE = 1e-10


def joint_terms(
    stepper: Stepper, model: rigid.Model, frames: rigid.Frames, qpos: Array, qvel: Array, control: Array, dt: Array
) -> tuple[Array, Array, Rows]:
    """The equation's inertia and impulse, and its rows. For a quasistatic step, qvel must be zero.

    Dynamic:      (M + resistance) v = M qvel + impulses - dt bias(qvel).
    Quasistatic:  (regularization M_objects + resistance) v = impulses - dt bias(0).
    """
    structure, inertia = model.structure, rigid.mass_matrix(model, frames)
    impulse = dt * (rigid.spring_forces(model, qpos) - rigid.bias_forces(model, frames, qvel))
    resistance = dt**2 * model.jnt_stiffness[structure.dof_jntid]
    if isinstance(stepper, Quasistatic):
        is_object = ~np.isin(np.arange(structure.nv), structure.actuator_dof[structure.is_servo])
        inertia = jnp.where(np.outer(is_object, is_object), stepper.regularization * inertia, 0)
    else:
        impulse += dot(inertia, qvel) + gyroscopic_correction(model, frames, qvel, dt)
        resistance += dt * model.dof_damping

    driven, held, servos = _actuators(stepper, model, qpos, control, dt)
    axes, most = np.eye(structure.nv, dtype=qpos.dtype), dt * model.dof_frictionloss[structure.has_friction]
    rows = [servos, Rows.hard(axes[structure.has_friction], jnp.zeros_like(most), -most, most)]
    rows += _limits(model, qpos, axes, dt, stepper.max_push_out)
    return inertia + jnp.diag(resistance + held), impulse + driven, stacked(rows)


def stacked(rows: list[Rows]) -> Rows:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *rows)


def gap_speed(gap: Array, dt: Array, push_out: float) -> Array:
    """What a gap adds to the speed at which it opens, which must then be zero or more. An overlap must shrink."""
    return jnp.where(gap < -push_out * dt, -push_out, gap / dt)


def _actuators(
    stepper: Stepper, model: rigid.Model, qpos: Array, control: Array, dt: Array
) -> tuple[Array, Array, Rows]:
    """Their impulse and resistance on each dof, but for those that may saturate within the step, which are rows.

    Before its limits, an actuator's force is  force - give * gear * v.
    """
    structure, kp, gear = model.structure, model.actuator_kp, model.actuator_gear
    is_quasistatic, (low, high) = isinstance(stepper, Quasistatic), model.actuator_forcerange.T
    force = jnp.where(structure.is_servo, kp, model.actuator_gain) * clip(control, *model.actuator_ctrlrange.T)
    force -= kp * gear * qpos[structure.actuator_qpos]
    give = dt * kp + (0 if is_quasistatic else model.actuator_kv)
    is_row = (give > 0) & ((low > -jnp.inf) | (high < jnp.inf))

    is_free = ~is_row & (low <= force) & (force <= high)
    trace = lax.stop_gradient(_SATURATED_SHARE * is_quasistatic * is_row * dt * give)
    impulse, resistance = jnp.where(is_row, 0, dt * clip(force, low, high)), jnp.where(is_free, dt * give, trace)
    jacobian = gear[:, None] * np.eye(structure.nv, dtype=qpos.dtype)[structure.actuator_dof]

    give = jnp.where(is_row, give, 1)
    lower, upper = (jnp.where(jnp.isfinite(end), dt * jnp.where(jnp.isfinite(end), end, 0), end) for end in (low, high))
    rows = Rows(jacobian, -force / give, is_row / (dt * give), lower, upper, jnp.zeros_like(is_row), is_row)
    return (impulse[:, None] * jacobian).sum(axis=0), (resistance[:, None] * jacobian**2).sum(axis=0), rows


def _limits(model: rigid.Model, qpos: Array, axes: np.ndarray, dt: Array, push_out: float) -> list[Rows]:
    structure = model.structure

    def row(jacobian: Array, gap: Array) -> Rows:
        speed = gap_speed(jnp.where(gap < jnp.inf, gap, 0), dt, push_out)
        return Rows.hard(jacobian, jnp.where(gap < jnp.inf, speed, jnp.inf))

    plain = np.flatnonzero(structure.jnt_limited & (structure.jnt_type > BALL))
    position, (low, high) = qpos[structure.jnt_qposadr[plain]], model.jnt_range[plain].T
    along = axes[structure.jnt_dofadr[plain]]
    rows = [row(along, position - low), row(-along, high - position)]
    balls = np.flatnonzero(structure.jnt_limited & (structure.jnt_type == BALL))
    if len(balls):
        quaternions = qpos[structure.jnt_qposadr[balls, None] + np.arange(4)]
        quaternions = jnp.where(quaternions[:, :1] < 0, -quaternions, quaternions)
        angle, axis = 2 * jnp.arctan2(length(quaternions[:, 1:]), quaternions[:, 0]), unit(quaternions[:, 1:])
        jacobian = -(axis[..., None] * axes[structure.jnt_dofadr[balls, None] + np.arange(3)]).sum(axis=1)
        rows.append(row(jacobian, model.jnt_range[balls, 1] - angle))
    return rows
