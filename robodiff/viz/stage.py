"""Polytopes and markers in a MuJoCo model that is only ever posed, for the viewer to draw."""

from collections.abc import Mapping, Sequence

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from robodiff import Pose, collision
from robodiff.collision.internal import surface_points

Colour = Sequence[float]
_ROUND_POINTS = 200


class Stage:
    """Named polytopes and markers to move about. Give `model` to a viewer, and `at(time)` as each frame's data.

    Args:
        shapes: each polytope in three dimensions, with its colour as red, green, blue and opacity from 0 to 1.
        needles: the length (m) and colour of each marker: a ball with a needle, or for a length of zero a ball alone.
        floor: its height, in m.
        title: the page's.

    Attributes:
        model: a MuJoCo model that is only ever posed. The camera travels with the largest shape.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[collision.Polytope, Colour]],
        needles: Mapping[str, tuple[float, Colour]] | None = None,
        *,
        floor: float = 0.0,
        title: str = "shapes",
    ) -> None:
        spec, kinds = mujoco.MjSpec(), mujoco.mjtGeom
        spec.modelname = title
        spec.worldbody.add_geom(type=kinds.mjGEOM_PLANE, size=[0, 0, 1], pos=[0, 0, floor], rgba=[0.85, 0.85, 0.85, 1])
        for name, (shape, colour) in shapes.items():
            _add_polytope(spec, name, shape, colour)
        for name, (length, colour) in (needles or {}).items():
            body = spec.worldbody.add_body(name=name, mocap=True)
            body.add_geom(type=kinds.mjGEOM_SPHERE, size=[0.03, 0, 0], rgba=colour)
            if length:
                body.add_geom(
                    type=kinds.mjGEOM_CAPSULE, size=[0.012, 0, 0], fromto=[0, 0, 0, 0, 0, length], rgba=colour
                )
        self.model = spec.compile()
        self._data = mujoco.MjData(self.model)

    def place(self, name: str, pose: Pose) -> None:
        """`pose` is from the thing's own frame to the world's."""
        index = self.model.body(name).mocapid[0]
        self._data.mocap_pos[index], self._data.mocap_quat[index] = pose.position, pose.quaternion

    def point(self, name: str, position: ArrayLike, direction: ArrayLike) -> None:
        """Puts a marker's ball at `position`, (3,) in m, with its needle along `direction`, in the world's frame."""
        quaternion = np.empty(4)
        mujoco.mju_quatZ2Vec(quaternion, np.array(direction, float))
        self.place(name, Pose(position, quaternion))

    def at(self, time: float) -> mujoco.MjData:
        """Everything as it now stands, at `time` (s). The next call overwrites it."""
        self._data.time = time
        mujoco.mj_kinematics(self.model, self._data)
        return self._data


def _add_polytope(spec: mujoco.MjSpec, name: str, shape: collision.Polytope, colour: Colour) -> None:
    points = np.asarray(shape.vertices)
    if points.shape[1:] != (3,):
        raise ValueError(f"{name!r} must be one polytope in three dimensions, but its vertices are {points.shape}")
    points = surface_points(shape, _sphere_points(_ROUND_POINTS))
    if shape.radius is not None:
        points = points[:, None] + float(shape.radius) * _sphere_points(_ROUND_POINTS)
    # Given no faces, MuJoCo takes the convex hull.
    spec.add_mesh(name=name, uservert=points.ravel())
    body = spec.worldbody.add_body(name=name, mocap=True)
    body.add_geom(type=mujoco.mjtGeom.mjGEOM_MESH, meshname=name, rgba=colour)


def _sphere_points(count: int) -> np.ndarray:
    """(count, 3), spread evenly over the unit sphere along a spiral."""
    z, angles = np.linspace(-1, 1, count), np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
