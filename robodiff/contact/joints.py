"""The part of a step's equation that has nothing to do with contact: inertia, springs, dampers, actuators, dry
friction, equalities and limits. native/src/contact/joint_terms.hpp and assembly.cpp are the same in C++."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff._common.joint_layout import BALL
from robodiff._common.vectors import clip, dot, length, unit
from robodiff.contact.equation import Rows
from robodiff.contact.gaps import gap_speed, mending_rate
from robodiff.contact.gyroscopic import gyroscopic_correction
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.rigid.internal import Coordinates, compensation, drag, equalities, has_length, tendons, transmissions

# A quasistatic servo at its force limit leaves its dof with no resistance at all. It keeps this share of its own.
_SATURATED_SHARE = 1e-10
_Arrays = TypeVar("_Arrays")


class _Drives(NamedTuple):
    """Actuators, or tendons' springs and dampers. Before its limits, each one's force is  force - give * speed."""

    jacobian: Array
    force: Array
    give: Array
    lower: Array
    upper: Array


class _Step(NamedTuple):
    stepper: Stepper
    model: rigid.Model
    frames: rigid.Frames
    qpos: Array
    tendons: Coordinates
    dt: Array

    def give(self, stiffness: Array, damping: Array) -> Array:
        return self.dt * stiffness + (0 if isinstance(self.stepper, Quasistatic) else damping)


def joint_terms(
    stepper: Stepper, model: rigid.Model, frames: rigid.Frames, qpos: Array, qvel: Array, inputs: Array, dt: Array
) -> tuple[Array, Array, Rows]:
    """The equation's inertia and impulse, and its rows. `inputs` are what the actuators' gains multiply.

    Dynamic:      (M + resistance) v = M qvel + impulses - dt bias(qvel).
    Quasistatic:  (regularization M_objects + resistance) v = impulses - dt bias(0), and qvel must be zero.
    """
    structure, inertia = model.structure, rigid.mass_matrix(model, frames)
    step = _Step(stepper, model, frames, qpos, tendons(model, frames, qpos), dt)
    lift = 0 if model.body_gravcomp is None else compensation(model, frames)
    fluid = 0 if model.density is None else drag(model, frames, qvel)
    impulse = dt * (rigid.spring_forces(model, qpos) - rigid.bias_forces(model, frames, qvel) + lift + fluid)
    resistance = dt**2 * model.jnt_stiffness[structure.dof_jntid]
    if isinstance(stepper, Quasistatic):
        is_object = ~np.isin(np.arange(structure.nv), structure.servo_dofs)
        inertia = jnp.where(np.outer(is_object, is_object), stepper.regularization * inertia, 0)
    else:
        impulse += dot(inertia, qvel) + gyroscopic_correction(model, frames, qvel, dt)
        resistance += dt * model.dof_damping

    drives = [_actuators(step, inputs, lift)] + ([_tendon_springs(step)] if structure.tendon_names else [])
    is_plain = np.r_[structure.actuator_dof >= 0, np.zeros(len(structure.tendon_names), bool)]
    driven, held, servos = _drive_terms(step, joined(drives), is_plain, qvel)
    rows = [servos, *_dry_friction(step), *_equalities(step), *_limits(step)]
    return inertia + jnp.diag(resistance + held), impulse + driven, joined(rows)


def joined(parts: list[_Arrays]) -> _Arrays:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)


def _actuators(step: _Step, inputs: Array, lift: Array) -> _Drives:
    model, structure = step.model, step.model.structure
    lengths, jacobian = transmissions(model, step.frames, step.qpos, step.tendons)
    kp, kv, (low, high) = model.actuator_kp, model.actuator_kv, model.actuator_forcerange.T
    force = jnp.where(structure.is_servo, kp, model.actuator_gain) * inputs
    force += 0 if model.actuator_bias is None else model.actuator_bias
    if model.actuator_gain_slopes is not None:
        kp, kv = jnp.stack([kp, kv]) - model.actuator_gain_slopes.T * inputs
    kp = jnp.where(has_length(structure), kp, 0)
    if (bears := structure.mechanism.actuators["bears_gravcomp"] != 0).any():
        taken = lift[structure.actuator_dof] / jnp.where(bears, model.actuator_gear, 1)
        low, high = (jnp.where(bears, clip(end, *(model.actuator_totalrange.T - taken)), end) for end in (low, high))
    return _Drives(jacobian, force - kp * lengths, step.give(kp, kv), low, high)


def _tendon_springs(step: _Step) -> _Drives:
    """Between its two rest lengths a spring is slack."""
    model, (lengths, jacobian), (short, long) = step.model, step.tendons, step.model.tendon_lengthspring.T
    stiffness = jnp.where((short < lengths) & (lengths < long), 0, model.tendon_stiffness)
    force, unlimited = stiffness * (jnp.where(lengths > short, long, short) - lengths), jnp.full_like(lengths, jnp.inf)
    return _Drives(jacobian, force, step.give(stiffness, model.tendon_damping), -unlimited, unlimited)


def _drive_terms(step: _Step, drives: _Drives, is_plain: np.ndarray, qvel: Array) -> tuple[Array, Array, Rows]:
    """Their impulse and resistance on each dof, and rows for those that may saturate or that act on several dofs."""
    (jacobian, force, give, low, high), dt = drives, step.dt
    is_row = (give > 0) & (~is_plain | (low > -jnp.inf) | (high < jnp.inf))
    wanted = force if is_plain.all() else force - ~is_plain * give * dot(jacobian, qvel)
    is_free = ~is_row & (low <= wanted) & (wanted <= high)
    trace = lax.stop_gradient(_SATURATED_SHARE * isinstance(step.stepper, Quasistatic) * is_row * dt * give)
    impulse, resistance = (
        jnp.where(is_row, 0, dt * clip(wanted, low, high)),
        is_plain * jnp.where(is_free, dt * give, trace),
    )

    give = jnp.where(is_row, give, 1)
    lower, upper = (jnp.where(jnp.isfinite(end), dt * jnp.where(jnp.isfinite(end), end, 0), end) for end in (low, high))
    rows = Rows.hard(jacobian, -force / give, lower, upper)
    rows = rows._replace(softness=is_row / (dt * give), valid=is_row, is_plain_servo=is_row & is_plain)
    return (impulse[:, None] * jacobian).sum(axis=0), (resistance[:, None] * jacobian**2).sum(axis=0), rows


def _dry_friction(step: _Step) -> Iterator[Rows]:
    model, structure = step.model, step.model.structure
    for has_friction, jacobian, friction in (
        (structure.has_friction, np.eye(structure.nv, dtype=step.qpos.dtype), model.dof_frictionloss),
        (structure.tendon_has_friction, step.tendons.jacobian, model.tendon_frictionloss),
    ):
        if has_friction.any():
            most = step.dt * friction[has_friction]
            yield Rows.hard(jacobian[has_friction], jnp.zeros_like(most), -most, most)


def _equalities(step: _Step) -> Iterator[Rows]:
    mechanism, dt = step.model.structure.mechanism, step.dt
    for members, (residual, jacobian) in equalities(step.model, step.frames, step.qpos, step.tendons):
        count = residual.shape[1]
        halves = np.arange(count) // 3
        stiffness, damping = mechanism.equality_springs[members][:, halves].reshape(-1, 2).T.astype(dt.dtype)
        give, is_spring = step.give(stiffness, damping), mechanism.equalities["is_spring"][members].repeat(count) != 0
        rigid_offset = (mending_rate(length(residual), dt)[:, None] * residual).ravel()
        offset, softness = stiffness * residual.ravel() / give, 1 / (dt * give)
        rows = Rows.hard(jacobian.reshape(len(offset), -1), jnp.where(is_spring, offset, rigid_offset), -np.inf)
        vectors = jnp.asarray((2 * members[:, None] + halves).ravel(), rows.vector.dtype)
        yield rows._replace(softness=is_spring * softness, eased_offset=offset, eased_softness=softness, vector=vectors)


def _limits(step: _Step) -> Iterator[Rows]:
    model, structure, qpos = step.model, step.model.structure, step.qpos
    axes = np.eye(structure.nv, dtype=qpos.dtype)
    margins = np.zeros(len(structure.jnt_type), qpos.dtype) if model.jnt_margin is None else model.jnt_margin

    def row(jacobian: Array, gap: Array) -> Rows:
        speed = gap_speed(jnp.where(gap < jnp.inf, gap, 0), step.dt, step.stepper.max_push_out)
        return Rows.hard(jacobian, jnp.where(gap < jnp.inf, speed, jnp.inf))

    def both(own: Coordinates, ranges: Array, margin: Array) -> list[Rows]:
        return [
            row(own.jacobian, own.length - ranges[:, 0] - margin),
            row(-own.jacobian, ranges[:, 1] - own.length - margin),
        ]

    plain = np.flatnonzero(structure.jnt_limited & (structure.jnt_type > BALL))
    positions = Coordinates(qpos[structure.jnt_qposadr[plain]], axes[structure.jnt_dofadr[plain]])
    yield from both(positions, model.jnt_range[plain], margins[plain])
    if structure.tendon_names:
        yield from both(step.tendons, model.tendon_range, model.tendon_margin)
    if len(balls := np.flatnonzero(structure.jnt_limited & (structure.jnt_type == BALL))):
        quaternions = qpos[structure.jnt_qposadr[balls, None] + np.arange(4)]
        quaternions = jnp.where(quaternions[:, :1] < 0, -quaternions, quaternions)
        angle, axis = 2 * jnp.arctan2(length(quaternions[:, 1:]), quaternions[:, 0]), unit(quaternions[:, 1:])
        jacobian = -(axis[..., None] * axes[structure.jnt_dofadr[balls, None] + np.arange(3)]).sum(axis=1)
        yield row(jacobian, model.jnt_range[balls, 1] - angle - margins[balls])
