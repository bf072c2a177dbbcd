"""Builds a step's equation. native/src/contact/assembly.cpp is the same in C++."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, cross, dot, rotate, rotate_back, scale, tangent_to, unit
from robodiff.contact.detection import LeftOut, Points, detect
from robodiff.contact.equation import Cones, Equation, Point, Rows, product
from robodiff.contact.gaps import gap_speed, mending_rate, with_bounce
from robodiff.contact.geometry import contact_budget
from robodiff.contact.joints import joined, joint_terms
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.contact.outside import Outside, with_mounts
from robodiff.rigid.internal import activate, applied

# m/s. Below the first a pyramid is not turned. Below the second its contact sticks, and the turn has no derivative.
_LEAST_SLIP, _STICKING_SLIP = 1e-9, 1e-4
# Of a contact's greatest speed at a dof's unit speed. An overlap that no dof changes faster is part of the model.
_IMMOVABLE = 1e-6
_NOTHING = Outside()


class Assembly(NamedTuple):
    frames: rigid.Frames
    expected_velocity: Array  # (nv,), what the bodies would keep if nothing pushed
    equation: Equation
    points: Points
    axes: Array  # (K, 3, 3), each contact's two tangents and its normal
    edges: Array | None  # (K, edges, d) as the cones have them, if the contacts are the equation's last rows
    left_out: LeftOut
    bounces: Array  # (K,)
    completing: Array  # (K,), each contact's offset in the solve that completes its impact
    act: Array  # (na,), at the end of the step

    def impulses(self, point: Point) -> Array:
        """(K, 3), in the world's axes."""
        if self.edges is None:
            return rotate_back(self.axes, point.cones[:, :3])
        on_edges = point.rows[len(point.rows) - self.edges[..., 0].size :].reshape(self.edges.shape[:2])
        return rotate_back(self.axes, rotate_back(self.edges[..., :3], on_edges))

    def of_contacts(self, flags: Array) -> tuple[Array, Array]:
        """A value for each contact, as one for each row and one for each cone."""
        count = len(self.equation.rows.offset)
        if self.edges is None:
            return jnp.zeros(count, flags.dtype), flags
        return jnp.pad(flags.repeat(self.edges.shape[1]), (count - self.edges[..., 0].size, 0)), flags[:0]


def assemble(
    stepper: Stepper,
    model: rigid.Model,
    qpos: Array,
    qvel: Array,
    inputs: Array,
    dt: Array,
    outside: Outside = _NOTHING,
    smoothing: Array | None = None,
) -> Assembly:
    """The activations follow qvel, and what is given from outside follows the controls."""
    structure, (control, poses, wrenches) = model.structure, outside.split(inputs)
    model = with_mounts(model, np.array(outside.posed), poses)
    frames, is_quasistatic = rigid.kinematics(model, qpos), isinstance(stepper, Quasistatic)
    qvel, (activated, act) = qvel[: structure.nv], activate(model, qvel[structure.nv :], control, dt)
    expected = jnp.zeros_like(qvel) if is_quasistatic else qvel
    inertia, impulse, rows = joint_terms(stepper, model, frames, qpos, expected, activated, dt)
    if outside.pushed:
        impulse += dt * applied(model, frames, np.array(outside.pushed), wrenches[:, :3], wrenches[:, 3:])

    budget = contact_budget(structure, stepper.max_contacts)
    points, left_out = detect(model, frames, None if is_quasistatic else dt * qvel, budget, smoothing)
    axes, cones = _cones(model, frames, points)
    offset = gap_speed(points.distance, dt, stepper.max_push_out)
    if outside.posed:
        is_driven = jnp.asarray(outside.driven_bodies(structure)[structure.geom_bodyid])[points.geoms].any(axis=1)
        offset = jnp.where(is_driven, points.distance * mending_rate(-points.distance, dt), offset)
    may_bounce = model.pair_restitution is not None and not is_quasistatic
    needs_free_motion = may_bounce or not (stepper.coulomb or is_quasistatic)
    equation = Equation(inertia, impulse, rows, cones)
    free = product(
        cones.jacobian, linalg.solve(*equation.without_limits(), assume_a="pos") if needs_free_motion else expected
    )
    completing, bounces = jnp.zeros_like(offset), jnp.zeros_like(points.valid)
    if may_bounce:
        restitution, before = model.pair_restitution[points.pair], product(cones.jacobian[:, 2], qvel)
        offset, completing, bounces = with_bounce(offset, restitution, points.distance, before, free[:, 2], dt)
    squares = (cones.jacobian[:, :3] ** 2).sum(axis=2)
    offset = jnp.where((offset < 0) & (squares[:, 2] <= _IMMOVABLE**2 * squares.sum(axis=1)), 0, offset)

    equation, edges = equation._replace(cones=cones._replace(offset=offset)), None
    if not stepper.coulomb:
        equation, edges = _as_pyramids(structure, equation, points, free[:, :2], stepper.directions)
    return Assembly(frames, expected, equation, points, axes, edges, left_out, bounces, completing, act)


def _as_pyramids(
    structure: rigid.Structure, equation: Equation, points: Points, slip: Array, sides: int
) -> tuple[Equation, Array]:
    """Twisting and rolling each add an edge either way about their axes."""
    cones, edges = equation.cones, pyramid_edges(points.friction, slip, sides)
    valid = points.valid[:, None].repeat(sides, axis=1)
    if structure.pair_dim is not None:
        axes, signs, identity = np.arange(6) // 2, np.tile([1, -1], 3), np.eye(6, dtype=slip.dtype)
        spins = identity[2] + (signs * cones.spin_friction[:, axes.clip(max=1)])[..., None] * identity[3 + axes]
        edges = jnp.concatenate([jnp.pad(edges, ((0, 0), (0, 0), (0, 3))), spins], axis=1)
        valid = jnp.c_[valid, points.valid[:, None] & (jnp.asarray(structure.pair_dim)[points.pair, None] > 3 + axes)]
    jacobian = compose(edges, cones.jacobian).reshape(-1, structure.nv)
    rows = Rows.hard(jacobian, cones.offset.repeat(edges.shape[1]))._replace(
        is_contact=valid.ravel(), valid=valid.ravel()
    )
    return equation._replace(rows=joined([equation.rows, rows]), cones=Cones(*(own[:0] for own in cones))), edges


def pyramid_edges(friction: Array, slip: Array, count: int) -> Array:
    """(K, count, 3) in each contact's frame. The first leans against `slip`, (K, 2), unless that is nearly zero."""
    slip = jnp.where(dot(slip, slip)[:, None] > _STICKING_SLIP**2, slip, lax.stop_gradient(slip))
    first = unit(jnp.where(dot(slip, slip)[:, None] > _LEAST_SLIP**2, -slip, np.eye(2, dtype=slip.dtype)[0]))
    angles = 2 * np.pi * np.arange(count) / count
    cosine, sine, zero = np.round([np.cos(angles), np.sin(angles), 0 * angles], 15)
    turns = np.array([[cosine, -sine], [sine, cosine], [zero, zero]], slip.dtype).transpose(2, 0, 1)
    return rotate(turns, scale(friction, first)[:, None]) + np.array([0, 0, 1], slip.dtype)


def _cones(model: rigid.Model, frames: rigid.Frames, points: Points) -> tuple[Array, Cones]:
    """Each contact's axes, and its cone with no offset."""
    normal, dtype = points.normal, points.normal.dtype
    across = tangent_to(normal)
    axes = jnp.stack([across, cross(normal, across), normal], axis=1)
    moves = jnp.asarray(model.structure.moves[model.structure.geom_bodyid], dtype)
    on_a, on_b = (
        moves[points.geoms[:, side], :, None] * (frames.linear + cross(frames.angular, place[:, None] - frames.anchor))
        for side, place in enumerate((points.position + points.shift / 2, points.position - points.shift / 2))
    )
    jacobian, spin_friction = dot(axes[:, :, None], (on_b - on_a)[:, None]), normal[:, :0]
    if model.structure.pair_dim is not None:
        turning = (moves[points.geoms[:, 1]] - moves[points.geoms[:, 0]])[:, None] * dot(
            axes[:, (2, 0, 1), None], frames.angular
        )
        jacobian = jnp.concatenate([jacobian, turning], axis=1)
        spin_friction = ((model.structure.pair_dim[:, None] >= [4, 6]) * model.pair_spin_friction)[points.pair]
    return axes, Cones(jacobian, 0 * points.distance, points.friction, spin_friction, points.valid)
