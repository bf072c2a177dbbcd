"""The constraints on a step dq, over the dofs that move. native/src/ik/solver.hpp is the same in C++, and gives the
reasons."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff._common.joint_layout import SLIDE
from robodiff._common.vectors import clip, length, unit
from robodiff.contact.internal import contact_points
from robodiff.ik.problem import Problem
from robodiff.rigid.internal import equalities, joint_forces, rotation_between, tendons

APPROACH, EQUALITY_PLAY, EQUALITY_WEIGHT = 0.5, 1e-5, 1e4


class Rows(NamedTuple):
    """lower <= jacobian dq <= upper."""

    jacobian: Array  # (n, nv)
    lower: Array
    upper: Array
    weights: np.ndarray  # in recovery


def rooms(problem: Problem, qpos: Array) -> Array:
    """(2, dofs): how far each is above the low end of its range, and below the high end."""
    structure = problem.scene.structure
    joints = structure.dof_jntid[np.array(problem._layout.dofs)]
    low, high = problem.scene.jnt_range[joints].T
    places = qpos[structure.jnt_qposadr[joints]]
    is_limited = structure.jnt_limited[joints] & (structure.jnt_type[joints] >= SLIDE)
    return jnp.where(is_limited, jnp.stack([places - low, high - places]), jnp.inf)


def bounds(problem: Problem, qpos: Array) -> tuple[Array, Array]:
    room = rooms(problem, qpos)
    down, up = clip(jnp.where(room > 0, APPROACH * room, room), -problem._most_steps, problem._most_steps)
    return -down, up


def rows_of(problem: Problem, frames: rigid.Frames, qpos: Array) -> Iterator[Rows]:
    scene, layout = problem.scene, problem._layout
    structure = scene.structure
    yield Rows(jnp.zeros((0, structure.nv), qpos.dtype), qpos[:0], qpos[:0], np.zeros(0))
    if layout.equalities:
        for members, (residual, jacobian) in equalities(scene, frames, qpos, tendons(scene, frames, qpos)):
            is_kept = np.isin(members, layout.equalities)
            residual, jacobian = residual[is_kept].ravel(), jacobian[is_kept].reshape(-1, structure.nv)
            lower, upper = (APPROACH * (play - residual) for play in (-EQUALITY_PLAY, EQUALITY_PLAY))
            yield Rows(jacobian, lower, upper, np.full(len(residual), EQUALITY_WEIGHT))
    for joint in layout.ball_joints:
        turn = rotation_between(
            jnp.eye(1, 4, dtype=qpos.dtype), qpos[None, structure.jnt_qposadr[joint] + np.arange(4)]
        )
        first, room = structure.jnt_dofadr[joint], scene.jnt_range[joint, 1] - length(turn)
        jacobian = jnp.pad(unit(turn), ((0, 0), (first, structure.nv - first - 3)))
        yield Rows(jacobian, jnp.full_like(room, -jnp.inf), APPROACH * room, np.ones(1))
    if layout.pairs:
        distances, positions, normals, valid = contact_points(scene, qpos, layout.pairs)
        of_a, of_b = structure.moves[structure.geom_bodyid[problem.pairs.T], None]
        opening = joint_forces(frames, of_a != of_b, positions, normals[:, None])
        opening = jnp.where(valid[..., None], jnp.where(of_b, opening, -opening), 0).reshape(-1, structure.nv)
        lower = jnp.where(valid, APPROACH * (problem.margins[:, None] - distances), -jnp.inf).ravel()
        yield Rows(opening, lower, jnp.full_like(lower, jnp.inf), np.ones(len(lower)))
