"""Points and frames that are fixed to bodies, and what wrenches on them do to the dofs."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, cross, dot, rotate, rotation_matrix
from robodiff.pose import Pose
from robodiff.rigid.frames import Frames, kinematics
from robodiff.rigid.model import Model
from robodiff.rigid.quaternions import from_rotation
from robodiff.rigid.structure import index_of


def pose(model: Model, qpos: ArrayLike, name: str) -> Pose:
    """Where a body or a site is in the world at qpos (nq,). If both have the name, it is the body's."""
    structure, frames = model.structure, kinematics(model, qpos)
    index = index_of("body or site", structure.body_names + structure.site_names, name)
    if index < structure.nbody:
        position, rotation = frames.position[index], frames.rotation[index]
    else:
        position, rotation = site_frames(model, frames, np.array(index - structure.nbody))
    return Pose.tree_unflatten(None, (position, from_rotation(rotation)))


def points_on(frames: Frames, bodies: np.ndarray, local: Array) -> Array:
    """(..., 3) in the world, from (..., 3) in the frames of those bodies."""
    return frames.position[bodies] + rotate(frames.rotation[bodies], local)


def frames_on(frames: Frames, bodies: np.ndarray, position: Array, quaternion: Array) -> tuple[Array, Array]:
    """Their points, and their rotations (..., 3, 3)."""
    return points_on(frames, bodies, position), compose(frames.rotation[bodies], rotation_matrix(quaternion))


def site_frames(model: Model, frames: Frames, sites: np.ndarray) -> tuple[Array, Array]:
    position, quaternion = (jnp.asarray(own[sites], frames.position.dtype) for own in (model.site_pos, model.site_quat))
    return frames_on(frames, model.structure.site_bodyid[sites], position, quaternion)


def geom_poses(model: Model, frames: Frames) -> tuple[Array, Array]:
    """Their positions (ngeom, 3) and quaternions (ngeom, 4) in the world."""
    local = (jnp.asarray(own, frames.position.dtype) for own in (model.geom_pos, model.geom_quat))
    position, rotation = frames_on(frames, model.structure.geom_bodyid, *local)
    return position, from_rotation(rotation)


def joint_forces(frames: Frames, moves: np.ndarray, points: Array, forces: Array, torques: Array = 0.0) -> Array:
    """(..., nv), of (..., 3) forces at points and torques, in the world's frame, on bodies that these dofs move.

    For a unit force, that is a row of the point's Jacobian.
    """
    turning = cross(points[..., None, :] - frames.anchor, forces[..., None, :]) + jnp.atleast_1d(torques)[..., None, :]
    return jnp.where(moves, dot(frames.linear, forces[..., None, :]) + dot(frames.angular, turning), 0)


def velocities(frames: Frames, moves: np.ndarray, points: Array, qvel: Array) -> tuple[Array, Array]:
    """(n, 3) each: the velocities of points on bodies that these dofs move, and those bodies' angular velocities."""
    speeds = (moves * qvel)[..., None]
    linear = frames.linear + cross(frames.angular, points[:, None] - frames.anchor)
    return (speeds * linear).sum(axis=1), (speeds * frames.angular).sum(axis=1)
