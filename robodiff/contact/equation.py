"""One step as a nonsmooth equation in its velocity v and its impulses p, and that equation's Newton system.

    inertia v = impulse + J' p,    p = P(p - rho (J v + offset + softness p))

P is the projection of friction_cone.py, for each row and each cone. native/src/contact/newton_system.hpp derives the
system, which is reduced to the velocities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, inverse, rotate
from robodiff.contact.friction_cone import project_on_cone, project_on_interval


class Rows(NamedTuple):
    """Limits, dry friction, equalities, servos, and the edges of friction pyramids."""

    jacobian: Array  # (m, nv)
    offset: Array  # (m,)
    softness: Array
    lower: Array  # of the impulse
    upper: Array
    valid: Array
    is_contact: Array
    is_plain_servo: Array  # on one hinge or slide
    vector: Array  # the same number for the rows that are entries of one vector, and else -1
    eased_offset: Array  # these two are taken if the row cannot hold
    eased_softness: Array

    @staticmethod
    def hard(jacobian: Array, offset: Array, lower: Array = 0.0, upper: Array = np.inf) -> "Rows":
        zeros, valid = jnp.zeros_like(offset), offset < jnp.inf
        law, no = (jnp.where(valid, offset, 0), zeros, zeros + lower, zeros + upper), zeros > 0
        return Rows(jacobian, *law, valid, no, no, jnp.full(len(offset), -1, np.int32), zeros, zeros)


class Cones(NamedTuple):
    """Contacts under Coulomb's law, along two tangents and then the normal.

    In a scene with torsional or rolling friction they go on about the normal and then the tangents, so that d is 6.
    """

    jacobian: Array  # (K, d, nv), to the velocity of the second geom against the first
    offset: Array  # (K,), along the normal
    friction: Array
    spin_friction: Array  # (K, 2) if d is 6, and else (K, 0)
    valid: Array


class Equation(NamedTuple):
    inertia: Array  # (nv, nv)
    impulse: Array  # (nv,)
    rows: Rows
    cones: Cones

    def without_limits(self) -> tuple[Array, Array]:
        """The inertia and the impulse with the plain servos in them, as if none had a force limit."""
        rows = self.rows
        weighted = rows.jacobian.T * rows.is_plain_servo / jnp.where(rows.is_plain_servo, rows.softness, 1)
        return self.inertia + product(weighted, rows.jacobian), self.impulse - product(weighted, rows.offset)


class Point(NamedTuple):
    """The unknowns, or a residual for each."""

    velocity: Array  # (nv,)
    rows: Array  # (m,)
    cones: Array  # (K, d)


class Scaling(NamedTuple):
    mobility: Point  # the diagonal of the Delassus matrix J inverse(inertia) J', and of the inverse itself
    regularization: Point  # a hard constraint gives way by this times its impulse less the anchor's


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def residual(equation: Equation, scaling: Scaling, point: Point, anchor: Point, kappa: Array | None) -> Point:
    """The right sides of the Newton system, which are zero at a root."""
    rows, cones = _project(equation, scaling, kappa, *_trials(equation, scaling, point, anchor))
    balance = equation.impulse - product(equation.inertia, point.velocity) + _spread(equation, point.rows, point.cones)
    return Point(balance, rows - point.rows, cones - point.cones)


class NewtonSystem:
    """Factored at a point."""

    def __init__(self, equation: Equation, scaling: Scaling, point: Point, anchor: Point, kappa: Array | None) -> None:
        self._equation, trials = equation, _trials(equation, scaling, point, anchor)

        def slopes(axis: Array) -> tuple[Array, Array]:
            change = jnp.ones_like(trials[0]), jnp.broadcast_to(axis, trials[1].shape)
            return jax.jvp(lambda *trials: _project(equation, scaling, kappa, *trials), trials, change)[1]

        identity, (row_rho, cone_rho), soft = (
            np.eye(point.cones.shape[1], dtype=trials[0].dtype),
            _rho(equation, scaling),
            scaling.regularization,
        )
        rows, cones = jax.vmap(slopes, out_axes=-1)(identity)
        rows, cones_rho = rows[:, 0], cone_rho[:, None] * cones
        self._anchor_slopes = row_rho * soft.rows * rows, soft.cones[:, None] * cones_rho
        self._inverses = (
            1 / (1 - rows + row_rho * (equation.rows.softness + soft.rows) * rows),
            (inverse if len(identity) == 3 else jnp.linalg.inv)(identity - cones + self._anchor_slopes[1]),
        )
        self._stiffness = row_rho * self._inverses[0] * rows, compose(self._inverses[1], cones_rho)
        by_rows, by_cones = equation.rows.jacobian, equation.cones.jacobian
        flat = -1, len(equation.impulse)
        matrix = equation.inertia + product(by_rows.T * self._stiffness[0], by_rows)
        matrix += product(by_cones.reshape(flat).T, compose(self._stiffness[1], by_cones).reshape(flat))
        self._factors = linalg.lu_factor(matrix)

    def solve(self, sides: Point) -> Point:
        rows, cones = self._inverses[0] * sides.rows, rotate(self._inverses[1], sides.cones)
        velocity = linalg.lu_solve(self._factors, sides.velocity + _spread(self._equation, rows, cones))
        row_speeds, cone_speeds = _speeds(self._equation, velocity)
        return Point(velocity, rows - self._stiffness[0] * row_speeds, cones - rotate(self._stiffness[1], cone_speeds))

    def anchored(self, sides: Point, anchor: Point) -> Point:
        """The right sides, if the anchor changes by this much too."""
        rows, cones = self._anchor_slopes[0] * anchor.rows, rotate(self._anchor_slopes[1], anchor.cones)
        return Point(sides.velocity, sides.rows + rows, sides.cones + cones)


def _speeds(equation: Equation, velocity: Array) -> tuple[Array, Array]:
    return product(equation.rows.jacobian, velocity), product(equation.cones.jacobian, velocity)


def _spread(equation: Equation, rows: Array, cones: Array) -> Array:
    by_cones = equation.cones.jacobian.reshape(-1, len(equation.impulse))
    return product(rows, equation.rows.jacobian) + product(cones.ravel(), by_cones)


def _rho(equation: Equation, scaling: Scaling) -> tuple[Array, Array]:
    softness = jax.lax.stop_gradient(equation.rows.softness)
    return 1 / (scaling.mobility.rows + softness), 1 / scaling.mobility.cones


def _trials(equation: Equation, scaling: Scaling, point: Point, anchor: Point) -> tuple[Array, Array]:
    (rows, cones), (row_rho, cone_rho) = _speeds(equation, point.velocity), _rho(equation, scaling)
    soft = scaling.regularization
    rows += equation.rows.offset + equation.rows.softness * point.rows + soft.rows * (point.rows - anchor.rows)
    cones += jnp.pad(equation.cones.offset[:, None], ((0, 0), (2, cones.shape[1] - 3))) + soft.cones * (
        point.cones - anchor.cones
    )
    return point.rows - row_rho * rows, point.cones - cone_rho * cones


def _project(
    equation: Equation, scaling: Scaling, kappa: Array | None, rows: Array, cones: Array
) -> tuple[Array, Array]:
    row_k, cone_k = (None if kappa is None else rho * kappa for rho in _rho(equation, scaling))
    rows = project_on_interval(rows, equation.rows.lower, equation.rows.upper, row_k)
    cones = project_on_cone(cones, equation.cones.friction, equation.cones.spin_friction, cone_k)
    return jnp.where(equation.rows.valid, rows, 0), jnp.where(equation.cones.valid[:, None], cones, 0)
