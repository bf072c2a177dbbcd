"""The part of a step's QP that has nothing to do with contact: actuators, joint limits and dry friction.

The variables are the step's velocity v, and then a slip w for each servo whose force is limited. Such a servo pulls
through a clutch, which slips at that force. A clutch, like a joint with dry friction, is a row held at zero that gives
way at a price: the largest impulse that it can pass. That is the dual of problem 6.28 in Bambade's thesis on ProxQP,
which bounds those impulses.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.models import Balance
from robodiff.joint_layout import BALL
from robodiff.vectors import clip, compose, length, rotate_back, unit


class Rows(NamedTuple):
    """lower <= matrix @ variables <= upper, each at the given price for breaking it."""

    matrix: Array
    lower: Array
    upper: Array
    penalty: Array


class Core(NamedTuple):
    """Minimise x'Qx/2 + q'x, in joules, subject to the rows."""

    Q: Array
    q: Array
    rows: list[Rows]


def make_core(model: rigid.Model, balance: Balance, qpos: Array, control: Array, dt: Array, push_out: float) -> Core:
    structure, dtype = model.structure, qpos.dtype
    has_clutch = _has_limited_feedback(structure)
    clutches = np.flatnonzero(has_clutch)
    variables = np.eye(structure.nv + len(clutches), dtype=dtype)
    Q, q = jnp.pad(balance.inertia, (0, len(clutches))), -jnp.pad(balance.impulse, (0, len(clutches)))
    rows = _limits(model, qpos, variables, dt, push_out)

    # A price must be positive, and not lost in rounding.
    least = 1e-12 * lax.stop_gradient(jnp.diagonal(Q).max() + abs(q).max())

    def brakes(columns: np.ndarray, impulses: Array) -> None:
        if len(columns):
            zeros = jnp.zeros(len(columns), dtype)
            rows.append(Rows(variables[columns], zeros, zeros, impulses + least))

    brakes(np.flatnonzero(structure.has_friction), dt * model.dof_frictionloss[structure.has_friction])
    if structure.nu:
        gear, (low, high) = model.actuator_gear, model.actuator_forcerange.T
        gain = jnp.where(structure.is_servo, model.actuator_kp, model.actuator_gain)
        force = (
            gain * clip(control, *model.actuator_ctrlrange.T) - model.actuator_kp * gear * qpos[structure.actuator_qpos]
        )
        force = jnp.where(has_clutch, force, clip(force, low, high))
        # Each actuator's speed, from the variables. Its force falls by `give` for each unit of that.
        slips = np.eye(structure.nu, dtype=dtype)[:, clutches] @ variables[structure.nv :]
        speeds, give = (
            gear[:, None] * variables[structure.actuator_dof] + slips,
            dt * model.actuator_kp + balance.servo_damping,
        )
        Q += dt * compose(give * speeds.T, speeds)
        q -= dt * rotate_back(speeds, force)
        q += dt * jnp.pad((low + high)[clutches] / 2, (structure.nv, 0))
        brakes(structure.nv + np.arange(len(clutches)), dt * (high - low)[clutches] / 2)
    return Core(Q, q, rows)


def closing_speed(gap: Array, dt: Array, push_out: float) -> Array:
    """How fast a gap may close in one step. It is negative for an overlap, which must shrink."""
    return jnp.where(gap < -push_out * dt, -push_out, gap / dt)


def _limits(model: rigid.Model, qpos: Array, variables: np.ndarray, dt: Array, push_out: float) -> list[Rows]:
    structure, rows = model.structure, []
    plain = np.flatnonzero(structure.jnt_limited & (structure.jnt_type > BALL))
    if len(plain):
        position, (low, high) = qpos[structure.jnt_qposadr[plain]], model.jnt_range[plain].T
        down, up = (closing_speed(gap, dt, push_out) for gap in (position - low, high - position))
        # Beyond one limit, the way to the other is longer than any push, so the two never cross.
        rows.append(Rows(variables[structure.jnt_dofadr[plain]], -down, up, jnp.full_like(up, jnp.inf)))
    balls = np.flatnonzero(structure.jnt_limited & (structure.jnt_type == BALL))
    if len(balls):
        quaternions = qpos[structure.jnt_qposadr[balls, None] + np.arange(4)]
        quaternions = jnp.where(quaternions[:, :1] < 0, -quaternions, quaternions)
        angle, axis = 2 * jnp.arctan2(length(quaternions[:, 1:]), quaternions[:, 0]), unit(quaternions[:, 1:])
        matrix = (axis[..., None] * variables[structure.jnt_dofadr[balls, None] + np.arange(3)]).sum(axis=1)
        up = closing_speed(model.jnt_range[balls, 1] - angle, dt, push_out)
        rows.append(Rows(matrix, jnp.full_like(up, -jnp.inf), up, jnp.full_like(up, jnp.inf)))
    return rows


def _has_limited_feedback(structure: rigid.Structure) -> np.ndarray:
    """(nu,), whether an actuator's force is limited and depends on its joint's motion."""
    compiled, actuators = structure.source.compiled, structure.actuator_id
    joints = structure.dof_jntid[structure.actuator_dof]
    is_limited = (compiled.actuator_forcelimited[actuators] != 0) | (compiled.jnt_actfrclimited[joints] != 0)
    return is_limited & (structure.is_servo | compiled.actuator_biasprm[actuators].any(axis=1))
