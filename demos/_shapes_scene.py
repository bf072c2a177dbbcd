"""Polytopes and markers in a MuJoCo model that is only ever posed, for the viewer to draw."""

from collections.abc import Mapping, Sequence

import mujoco
import numpy as np

from robodiff import Pose, collision

Colour = Sequence[float]


class Stage:
    """Named things that `place` and `point` move about. The camera follows the heaviest.

    Args:
        shapes: each polytope with its colour, as red, green, blue and opacity.
        needles: the length (m) and colour of each marker: a ball with a needle, or for a length of zero a ball alone.
        floor: its height, in m.
    """

    def __init__(
        self,
        title: str,
        shapes: Mapping[str, tuple[collision.Polytope, Colour]],
        needles: Mapping[str, tuple[float, Colour]],
        floor: float,
    ) -> None:
        spec, kinds = mujoco.MjSpec(), mujoco.mjtGeom
        spec.modelname = title
        spec.worldbody.add_geom(type=kinds.mjGEOM_PLANE, size=[0, 0, 1], pos=[0, 0, floor], rgba=[0.85, 0.85, 0.85, 1])
        for name, (shape, colour) in shapes.items():
            spec.add_mesh(name=name, uservert=np.ravel(shape.vertices))
            spec.worldbody.add_body(name=name, mocap=True).add_geom(type=kinds.mjGEOM_MESH, meshname=name, rgba=colour)
        for name, (length, colour) in needles.items():
            body = spec.worldbody.add_body(name=name, mocap=True)
            body.add_geom(type=kinds.mjGEOM_SPHERE, size=[0.03, 0, 0], rgba=colour)
            if length:
                body.add_geom(
                    type=kinds.mjGEOM_CAPSULE, size=[0.012, 0, 0], fromto=[0, 0, 0, 0, 0, length], rgba=colour
                )
        self.model = spec.compile()
        self._data = mujoco.MjData(self.model)

    def place(self, name: str, pose: Pose) -> None:
        index = self.model.body(name).mocapid[0]
        self._data.mocap_pos[index], self._data.mocap_quat[index] = pose.position, pose.quaternion

    def point(self, name: str, position: np.ndarray, direction: np.ndarray) -> None:
        quaternion = np.empty(4)
        mujoco.mju_quatZ2Vec(quaternion, np.array(direction, float))
        self.place(name, Pose(position, quaternion))

    def at(self, time: float) -> mujoco.MjData:
        self._data.time = time
        mujoco.mj_kinematics(self.model, self._data)
        return self._data
