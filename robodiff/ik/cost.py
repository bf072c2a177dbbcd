"""The cost of a step dq: the sum over tasks of |w (J dq - gain e)|^2, with Levenberg-Marquardt damping.

native/src/ik/tasks.hpp is the same in C++, and gives the reasons.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, cross, dot, length, rotate_back
from robodiff.ik.problem import Problem, turning_dofs
from robodiff.ik.tasks import CentreOfMass, Posture
from robodiff.rigid.internal import from_rotation, joint_forces, points_on, rotation_between, site_frames

_CURVATURE_LENGTH = 1.0
_SMALL_SQUARED_ANGLE, _AT_ZERO = (
    1e-3,
    (1 / 12, 1 / 720),
)  # below the first, a series with these two terms is exact enough
_DAMPING_ROUNDINGS = 4  # of the cost's greatest curvature, which keep it convex in float32


class Rows(NamedTuple):
    """Of one task."""

    weights: Array
    error: Array  # the way to the target
    jacobian: Array  # (rows, nv), by which a step lessens it
    turns: np.ndarray  # whether a row is an angle


def task_rows(problem: Problem, frames: rigid.Frames, qpos: Array, targets: list[Any]) -> Iterator[Rows]:
    scene, layout = problem.scene, problem._layout
    structure = scene.structure
    for kind, (body, site), weights, target in zip(layout.kinds, layout.frames, problem._weights, targets, strict=True):
        if kind is Posture:
            identity = jnp.eye(structure.nv, dtype=qpos.dtype)
            yield Rows(weights, rigid.difference(scene, qpos, target), identity, turning_dofs(structure))
        elif kind is CentreOfMass:
            bodies, axes = np.array(layout.bodies), np.eye(3, dtype=qpos.dtype)
            shares = scene.body_mass[bodies] / scene.body_mass[bodies].sum()
            centres = points_on(frames, bodies, scene.body_ipos[bodies])
            slopes = joint_forces(frames, structure.moves[bodies, None], centres[:, None], axes)
            error, jacobian = target - rotate_back(centres, shares), (shares[:, None, None] * slopes).sum(axis=0)
            yield Rows(weights, error, jacobian, np.zeros(3, bool))
        else:
            place = (
                (frames.position[body], frames.rotation[body])
                if site < 0
                else site_frames(scene, frames, np.array(site))
            )
            turn = rotation_between(from_rotation(place[1])[None], target.quaternion[None])[0]
            linear, angular = jnp.split(rigid.jacobian(scene, frames, body, place[0]), 2)
            angular = _through_logarithm(turn, compose(angular.T, place[1])).T
            yield Rows(weights, jnp.r_[target.position - place[0], turn], jnp.r_[linear, angular], np.arange(6) >= 3)


def _through_logarithm(error: Array, turns: Array) -> Array:
    """By how much each of these turns, (n, 3), lessens a rotation vector: the inverse of SO(3)'s left Jacobian."""
    square = dot(error, error)
    is_small = square < _SMALL_SQUARED_ANGLE
    half = jnp.sqrt(jnp.where(is_small, 1, square)) / 2
    c = jnp.where(is_small, _AT_ZERO[0] + _AT_ZERO[1] * square, (1 - half / jnp.tan(half)) / (2 * half) ** 2)
    return turns - cross(error, turns) / 2 + c * cross(error, cross(error, turns))


def cost_of(problem: Problem, rows: list[Rows]) -> tuple[Array, Array]:
    """Q and q, over the dofs that move."""
    dofs, damping = np.array(problem._layout.dofs), problem.damping
    for kind, own in zip(problem._layout.kinds, rows, strict=True):
        if kind is not Posture:
            damping += problem.gain * _CURVATURE_LENGTH * length((own.weights**2 * own.error).reshape(-1, 3)).sum()
    jacobian = jnp.concatenate([own.weights[:, None] * own.jacobian[:, dofs] for own in rows])
    error = jnp.concatenate([own.weights * own.error for own in rows])
    Q = jnp.matmul(jacobian.T, jacobian, precision=lax.Precision.HIGHEST)
    damping += _DAMPING_ROUNDINGS * jnp.finfo(Q.dtype).eps * lax.stop_gradient(jnp.diagonal(Q).max())
    return Q + damping * jnp.eye(len(dofs), dtype=Q.dtype), -problem.gain * rotate_back(jacobian, error)


def errors_of(rows: list[Rows]) -> Array:
    """(tasks, 2), as `Step` has them."""
    return jnp.stack([length(own.error * (own.weights > 0) * np.array([~own.turns, own.turns])) for own in rows])
