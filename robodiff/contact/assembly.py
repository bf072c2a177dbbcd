"""Builds a step's equation. native/src/contact/assembly.cpp is the same in C++."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.detection import LeftOut, Points, detect
from robodiff.contact.equation import Cones, Equation, Point, Rows, product
from robodiff.contact.geometry import contact_budget
from robodiff.contact.joints import gap_speed, joint_terms, stacked
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.vectors import compose, cross, dot, rotate, rotate_back, scale, unit

# m/s. Below the first a pyramid is not turned. Below the second its contact sticks, and the turn has no derivative.
_LEAST_SLIP, _STICKING_SLIP = 1e-9, 1e-4


class Assembly(NamedTuple):
    frames: rigid.Frames
    expected_velocity: Array  # (nv,), what the bodies would keep if nothing pushed
    equation: Equation
    points: Points
    axes: Array  # (K, 3, 3), each contact's two tangents and its normal
    edges: Array | None  # (K, directions, 3) along those axes, if the contacts are the equation's last rows
    left_out: LeftOut

    def impulses(self, point: Point) -> Array:
        """(K, 3), in the world's axes."""
        if self.edges is None:
            return rotate_back(self.axes, point.cones)
        pushes = point.rows[len(point.rows) - self.edges[..., 0].size :].reshape(self.edges.shape[:2])
        return rotate_back(self.axes, rotate_back(self.edges, pushes))

    def of_contacts(self, flags: Array) -> tuple[Array, Array]:
        """A flag for each contact, as one for each row and one for each cone."""
        count = len(self.equation.rows.offset)
        if self.edges is None:
            return jnp.zeros(count, bool), flags
        return jnp.pad(flags.repeat(self.edges.shape[1]), (count - self.edges[..., 0].size, 0)), flags[:0]


def assemble(stepper: Stepper, model: rigid.Model, qpos: Array, qvel: Array, control: Array, dt: Array) -> Assembly:
    frames, is_quasistatic = rigid.kinematics(model, qpos), isinstance(stepper, Quasistatic)
    expected = jnp.zeros_like(qvel) if is_quasistatic else qvel
    inertia, impulse, rows = joint_terms(stepper, model, frames, qpos, expected, control, dt)
    budget = contact_budget(model.structure, stepper.max_contacts)
    points, left_out = detect(model, frames, None if is_quasistatic else dt * qvel, budget)
    axes, jacobian = _jacobians(model, frames, points)
    cones = Cones(jacobian, gap_speed(points.distance, dt, stepper.max_push_out), points.friction, points.valid)
    equation = Equation(inertia, impulse, rows, cones)
    if stepper.coulomb:
        return Assembly(frames, expected, equation, points, axes, None, left_out)

    free = expected if is_quasistatic else linalg.solve(*equation.without_limits(), assume_a="pos")
    edges = pyramid_edges(points.friction, product(jacobian, free)[:, :2], stepper.directions)
    pyramids = Rows.hard(compose(edges, jacobian).reshape(-1, len(qvel)), cones.offset.repeat(stepper.directions))
    valid = points.valid.repeat(stepper.directions)
    rows, cones = stacked([rows, pyramids._replace(is_contact=valid, valid=valid)]), Cones(*(own[:0] for own in cones))
    return Assembly(frames, expected, Equation(inertia, impulse, rows, cones), points, axes, edges, left_out)


def pyramid_edges(friction: Array, slip: Array, count: int) -> Array:
    """(K, count, 3) in each contact's frame. The first leans against `slip`, (K, 2), unless that is nearly zero."""
    slip = jnp.where(dot(slip, slip)[:, None] > _STICKING_SLIP**2, slip, lax.stop_gradient(slip))
    first = unit(jnp.where(dot(slip, slip)[:, None] > _LEAST_SLIP**2, -slip, np.eye(2, dtype=slip.dtype)[0]))
    angles = 2 * np.pi * np.arange(count) / count
    cosine, sine, zero = np.round([np.cos(angles), np.sin(angles), 0 * angles], 15)
    turns = np.array([[cosine, -sine], [sine, cosine], [zero, zero]], slip.dtype).transpose(2, 0, 1)
    return rotate(turns, scale(friction, first)[:, None]) + np.array([0, 0, 1], slip.dtype)


def _jacobians(model: rigid.Model, frames: rigid.Frames, points: Points) -> tuple[Array, Array]:
    normal, dtype = points.normal, points.normal.dtype
    # On floors and on walls alike, the tangents are steady.
    across = unit(cross(normal, jnp.where(abs(normal[:, 2:]) < 0.9, *np.eye(3, dtype=dtype)[[2, 1]])))
    axes = jnp.stack([across, cross(normal, across), normal], axis=1)
    moves = jnp.asarray(model.structure.moves[model.structure.geom_bodyid], dtype)
    on_a, on_b = (
        moves[points.geoms[:, side], :, None] * (frames.linear + cross(frames.angular, place[:, None] - frames.anchor))
        for side, place in enumerate((points.position + points.shift / 2, points.position - points.shift / 2))
    )
    return axes, dot(axes[:, :, None], (on_b - on_a)[:, None])
