"""Forward kinematics and Jacobians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, is_traced
from robodiff._common.joint_layout import BALL, FREE, HINGE, SLIDE
from robodiff._common.vectors import cross
from robodiff.rigid.algebra import apply, bodies_first, bodies_last, compose, rotation_of, skew
from robodiff.rigid.model import Model
from robodiff.rigid.selection import as_state, picked
from robodiff.rigid.structure import index_of
from robodiff.rigid.tree import Tree, tree_of


class Frames(NamedTuple):
    """In the world's frame. At unit speed, dof j moves a point p at linear[j] + cross(angular[j], p - anchor[j])."""

    position: jax.Array  # (nbody, 3)
    rotation: jax.Array  # (nbody, 3, 3), from the body's axes to the world's
    linear: jax.Array  # (nv, 3)
    angular: jax.Array  # (nv, 3)
    anchor: jax.Array  # (nv, 3)


def kinematics(model: Model, qpos: ArrayLike) -> Frames:
    """The poses of the bodies and the axes of the dofs at qpos (nq,). Its quaternions may have any length but zero."""
    qpos, tree = as_state("qpos", qpos, model.structure.nq), tree_of(model.structure)
    if tree.loose_bodies is not None and len(tree.loose_bodies) == model.structure.nbody - 1:
        return _of_loose_bodies(qpos.reshape(-1, 7))
    pivots = picked(bodies_last(model.jnt_pos, qpos.dtype), np.where(tree.node_type > FREE, tree.node_joint, -1))
    axes = bodies_last(model.jnt_axis, qpos.dtype)
    axes = picked(axes / jnp.sqrt(apply(axes, axes)), np.where(tree.node_type >= SLIDE, tree.node_joint, -1))
    poses = _chained(_relative_poses(model, tree, qpos, pivots, axes), tree.node_parent)

    fixed_axes = tree.dof_axis.T.astype(qpos.dtype)
    directions = jnp.pad(picked(axes, tree.dof_node) + fixed_axes, ((0, 1), (0, 0)))
    points = jnp.pad(picked(pivots, tree.dof_node), ((0, 1), (0, 0)), constant_values=1)
    dof_axes, anchors = jnp.unstack(apply(picked(poses, tree.dof_node), jnp.stack([directions, points])[:, None]))
    rotations, positions = jnp.split(picked(poses, tree.body_node, np.eye(3, 4)), [3], axis=1)
    linear = jnp.where(tree.dof_type == SLIDE, dof_axes, fixed_axes * ~tree.dof_turns)
    angular = jnp.where(tree.dof_turns, dof_axes, 0)
    return Frames(*map(bodies_first, (positions[:, 0], rotations, linear, angular, anchors)))


def jacobian(model: Model, frames: Frames, body: str | int | EitherArray, point: ArrayLike | None = None) -> jax.Array:
    """(6, nv): from qvel to the velocity of a point fixed to a body and, below it, the body's angular velocity.

    `body` is a name or an index. `point` (3,) defaults to the body's origin. All are in the world's frame.
    """
    structure = model.structure
    if isinstance(body, str):
        body = index_of("body", structure.body_names, body)
    elif np.ndim(body) != 0 or not (is_traced(body) or 0 <= body < structure.nbody):
        raise ValueError(f"body must be a name or one index from 0 to {structure.nbody - 1}, but is {body}")
    point = frames.position[body] if point is None else as_state("point", point, 3, frames.position.dtype)
    columns = jnp.concatenate([frames.linear + cross(frames.angular, point - frames.anchor), frames.angular], axis=1)
    return jnp.where(jnp.asarray(structure.moves)[body], columns.T, 0)


def _relative_poses(model: Model, tree: Tree, qpos: Array, pivots: Array, axes: Array) -> Array:
    """(3, 4, nodes): the rotation and position of each node in its parent's frame."""

    def coordinates(values: Array, joint_type: int, offsets: Array) -> Array:
        indices = np.add.outer(offsets, tree.node_qpos)
        return picked(values, np.where(tree.node_type == joint_type, indices, -1))

    types, travel = tree.node_type, qpos - jnp.asarray(model.qpos0, qpos.dtype)
    angles, identity = coordinates(travel, HINGE, 0), np.eye(3, dtype=qpos.dtype)[..., None]
    along = axes[:, None] * axes
    rotations = along + jnp.cos(angles) * (identity - along) + jnp.sin(angles) * skew(axes)
    if (is_spherical := np.isin(types, (FREE, BALL))).any():
        indices = tree.node_qpos + 3 * (types == FREE) + np.arange(4)[:, None]
        spherical = rotation_of(picked(qpos, indices[:, is_spherical]))
        spread = picked(spherical, np.where(is_spherical, np.cumsum(is_spherical) - 1, -1))
        rotations = jnp.where(is_spherical, spread, rotations)
    rotations = jnp.where(types == SLIDE, identity, rotations)
    shifts = (
        pivots - apply(rotations, pivots) + axes * coordinates(travel, SLIDE, 0) + coordinates(qpos, FREE, range(3))
    )
    mounts = _poses(rotation_of(bodies_last(model.body_quat, qpos.dtype)), bodies_last(model.body_pos, qpos.dtype))
    return _followed_by(picked(mounts, tree.node_body, np.eye(3, 4)), _poses(rotations, shifts))


def _poses(rotations: Array, positions: Array) -> Array:
    return jnp.concatenate([rotations, positions[:, None]], axis=1)


def _followed_by(first: Array, second: Array) -> Array:
    return compose(first[:, :3], second) + jnp.where(np.arange(4)[:, None] == 3, first, 0)


def _chained(poses: Array, above: np.ndarray) -> Array:
    """Poses in the world from poses in the parents. Each round doubles the length of the chain that a pose covers."""
    while (above >= 0).any():
        poses = _followed_by(picked(poses, above, np.eye(3, 4)), poses)
        above = np.where(above >= 0, above[above], -1)
    return poses


def _of_loose_bodies(poses: Array) -> Frames:
    """When every body has a free joint, its seven coordinates are its pose."""
    positions, rotations = poses[:, :3], bodies_first(rotation_of(poses[:, 3:].T))
    return Frames(
        position=jnp.pad(positions, ((1, 0), (0, 0))),
        rotation=jnp.concatenate([jnp.eye(3, dtype=poses.dtype)[None], rotations]),
        linear=jnp.asarray(np.tile(np.eye(6, 3), (len(poses), 1)), poses.dtype),
        angular=jnp.pad(rotations.mT, ((0, 0), (3, 0), (0, 0))).reshape(-1, 3),
        anchor=jnp.broadcast_to(positions[:, None], (len(poses), 6, 3)).reshape(-1, 3),
    )
