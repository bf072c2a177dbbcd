"""Index arrays and masks that let kinematics and dynamics treat all bodies at once."""

import functools
from typing import NamedTuple

import numpy as np

from robodiff._common.joint_layout import BALL, FREE, HINGE, SLIDE
from robodiff.rigid.structure import Structure, ancestry


class Tree(NamedTuple):
    """A node is one joint, or a body that has none. A negative index means the world, or that there is none."""

    node_parent: np.ndarray
    node_body: np.ndarray  # the body whose offset from its parent comes before the joint
    node_joint: np.ndarray
    node_type: np.ndarray
    node_qpos: np.ndarray
    body_node: np.ndarray
    dof_node: np.ndarray
    dof_type: np.ndarray
    dof_axis: np.ndarray  # (nv, 3), for the dofs of free and ball joints
    dof_turns: np.ndarray
    precedes: np.ndarray  # (nv, nv): entry i, j says whether j is i or between i and the world
    carries: np.ndarray  # (nv, nv): entry i, j says whether the motion of j changes the axis of i
    body_root: np.ndarray  # the first moving body on the way from the world
    dof_root: np.ndarray
    loose_bodies: np.ndarray | None  # if every body that moves has a free joint, those bodies


@functools.lru_cache(maxsize=64)
def tree_of(structure: Structure) -> Tree:
    nodes: list[tuple[int, int, int]] = []
    body_node = np.full(structure.nbody, -1)
    for body in range(1, structure.nbody):
        parent = body_node[structure.body_parentid[body]]
        for count, joint in enumerate(np.flatnonzero(structure.jnt_bodyid == body).tolist() or [-1]):
            # The coordinates of a free joint are the body's whole pose.
            has_offset = count == 0 and (joint < 0 or structure.jnt_type[joint] != FREE)
            nodes.append((parent, body if has_offset else -1, joint))
            parent = body_node[body] = len(nodes) - 1
    node_parent, node_body, node_joint = np.array(nodes, int).reshape(-1, 3).T

    joints, dofs = structure.dof_jntid, np.arange(structure.nv)
    dof_node, dof_type = np.flatnonzero(node_joint >= 0)[joints], structure.jnt_type[joints]
    within = dofs - structure.jnt_dofadr[joints]
    precedes = ancestry(node_parent)[np.ix_(dof_node, dof_node)] & (dofs[:, None] >= dofs)
    # The three rotations of one joint turn each other's axes too, but those terms cancel in the sum.
    triple = dofs - within % 3
    moving = structure.moves.any(axis=1)
    body_root = (ancestry(structure.body_parentid) & moving).argmax(axis=1)
    is_loose = (structure.jnt_type == FREE).all() and moving.sum() == len(structure.jnt_type) > 0
    return Tree(
        node_parent=node_parent,
        node_body=node_body,
        node_joint=node_joint,
        node_type=np.append(structure.jnt_type, -1)[node_joint],
        node_qpos=np.append(structure.jnt_qposadr, -1)[node_joint],
        body_node=body_node,
        dof_node=dof_node,
        dof_type=dof_type,
        dof_axis=np.eye(3)[within % 3] * (dof_type < SLIDE)[:, None],
        dof_turns=(dof_type == HINGE) | (dof_type == BALL) | (within >= 3),
        precedes=precedes,
        carries=precedes & (triple[:, None] != triple),
        body_root=body_root,
        dof_root=body_root[structure.jnt_bodyid[joints]],
        loose_bodies=structure.jnt_bodyid if is_loose else None,
    )
