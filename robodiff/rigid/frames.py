"""Forward kinematics and Jacobians."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from robodiff.arrays import Array, is_traced
from robodiff.rigid.model import Model
from robodiff.rigid.quaternions import IDENTITY, multiply, turn
from robodiff.rigid.rows import as_state, picked, summed
from robodiff.rigid.structure import BALL, FREE, HINGE, SLIDE, ancestry, index_of
from robodiff.rigid.tree import Tree, tree_of
from robodiff.vectors import cross, rotate, rotation_matrix


class Frames(NamedTuple):
    """In the world's frame. At unit speed, dof j moves a point p at linear[j] + cross(angular[j], p - anchor[j])."""

    position: Array  # (nbody, 3)
    rotation: Array  # (nbody, 3, 3), from the body's axes to the world's
    linear: Array  # (nv, 3)
    angular: Array  # (nv, 3)
    anchor: Array  # (nv, 3)


def kinematics(model: Model, qpos: Array) -> Frames:
    """The poses of the bodies and the axes of the dofs at qpos (nq,). Its quaternions may have any length but zero."""
    qpos, tree = as_state("qpos", qpos, model.structure.nq), tree_of(model.structure)
    if tree.loose_bodies is not None and len(tree.loose_bodies) == model.structure.nbody - 1:
        return _of_loose_bodies(qpos.reshape(-1, 7))
    pivots = picked(jnp.asarray(model.jnt_pos, qpos.dtype), np.where(tree.node_type > FREE, tree.node_joint, -1))
    axes = picked(jnp.asarray(model.jnt_axis, qpos.dtype), np.where(tree.node_type >= SLIDE, tree.node_joint, -1))
    offsets, quaternions = _relative_poses(model, tree, qpos, pivots, axes)

    # Each round doubles the length of the chain that a node's orientation covers.
    above = tree.node_parent
    while (above >= 0).any():
        quaternions = multiply(picked(quaternions, above, IDENTITY), quaternions)
        above = np.where(above >= 0, above[above], -1)
    positions = offsets
    if (tree.node_parent >= 0).any():
        positions = summed(ancestry(tree.node_parent), turn(picked(quaternions, tree.node_parent, IDENTITY), offsets))

    rotations = rotation_matrix(quaternions)
    dof_rotations, turns = picked(rotations, tree.dof_node), tree.dof_turns[:, None]
    fixed_axes = tree.dof_axis.astype(qpos.dtype)
    dof_axes = rotate(dof_rotations, picked(axes, tree.dof_node) + fixed_axes)
    return Frames(
        position=picked(positions, tree.body_node),
        rotation=picked(rotations, tree.body_node, np.eye(3)),
        linear=jnp.where(turns, 0, jnp.where(tree.dof_type[:, None] == FREE, fixed_axes, dof_axes)),
        angular=jnp.where(turns, dof_axes, 0),
        anchor=picked(positions + rotate(rotations, pivots), tree.dof_node),
    )


def jacobian(model: Model, frames: Frames, body: str | Array, point: Array = None) -> Array:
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


def _relative_poses(model: Model, tree: Tree, qpos: Array, pivots: Array, axes: Array) -> tuple[Array, Array]:
    """The position and quaternion of each node in its parent's frame."""

    def coordinates(values: Array, joint_type: int, first: int, count: int) -> Array:
        indices = tree.node_qpos[:, None] + first + np.arange(count)
        return picked(values, np.where(tree.node_type[:, None] == joint_type, indices, -1))

    types, travel = tree.node_type[:, None], qpos - jnp.asarray(model.qpos0, qpos.dtype)
    half_angles = coordinates(travel, HINGE, 0, 1) / 2
    quaternions = jnp.concatenate([jnp.cos(half_angles), jnp.sin(half_angles) * axes], axis=1)
    for joint_type, first in ((FREE, 3), (BALL, 0)):
        if (types == joint_type).any():
            quaternions = jnp.where(types == joint_type, coordinates(qpos, joint_type, first, 4), quaternions)
    shifts = (
        pivots - turn(quaternions, pivots) + axes * coordinates(travel, SLIDE, 0, 1) + coordinates(qpos, FREE, 0, 3)
    )
    mount_positions = picked(jnp.asarray(model.body_pos, qpos.dtype), tree.node_body)
    mounts = picked(jnp.asarray(model.body_quat, qpos.dtype), tree.node_body, IDENTITY)
    return mount_positions + turn(mounts, shifts), multiply(mounts, quaternions)


def _of_loose_bodies(poses: Array) -> Frames:
    """When every body has a free joint, its seven coordinates are its pose."""
    positions, rotations = poses[:, :3], rotation_matrix(poses[:, 3:])
    return Frames(
        position=jnp.pad(positions, ((1, 0), (0, 0))),
        rotation=jnp.concatenate([jnp.eye(3, dtype=poses.dtype)[None], rotations]),
        linear=jnp.asarray(np.tile(np.eye(6, 3), (len(poses), 1)), poses.dtype),
        angular=jnp.pad(rotations.mT, ((0, 0), (3, 0), (0, 0))).reshape(-1, 3),
        anchor=jnp.broadcast_to(positions[:, None], (len(poses), 6, 3)).reshape(-1, 3),
    )
