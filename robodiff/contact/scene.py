"""A model to simulate."""

import dataclasses
from typing import NamedTuple

import numpy as np

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff.contact.results import State
from robodiff.pose import Pose
from robodiff.rigid.internal import control_indices, index_of


class Scene(rigid.Model):
    """Bodies, joints, geoms and actuators: a pytree whose physical parameters are differentiable.

    It is loaded, read and changed like any `rigid.Model`: `Scene.from_mjcf(path).set(friction={"box": 0.3})`.
    """

    def initial_state(self, keyframe: str | None = None) -> State:
        """At rest in the file's own configuration, or as one of its keyframes has it."""
        key = keyframe_of(self, keyframe)
        return State(key.qpos, key.qvel, act=key.act)


class Keyframe(NamedTuple):
    qpos: Array
    qvel: Array
    act: Array | None
    control: Array
    mocap: dict[str, Pose]


def keyframe_of(scene: Scene, name: str | None) -> Keyframe:
    """For None: qpos0, at rest, with no control."""
    structure, compiled = scene.structure, scene.structure.source.compiled
    if name is None:
        act = np.zeros(structure.na) if structure.na else None
        return Keyframe(scene.qpos0, np.zeros(structure.nv), act, np.zeros(structure.nu), {})
    key = compiled.key(index_of("keyframe", tuple(compiled.key(index).name for index in range(compiled.nkey)), name))
    activated = structure.actuator_id[structure.mechanism.actuators["dynamics"] != 0]
    act = key.act[compiled.actuator_actadr[activated]] if structure.na else None
    positions, quaternions = key.mpos.reshape(-1, 3), key.mquat.reshape(-1, 4)
    slots = zip(structure.body_names, compiled.body_mocapid, strict=True)
    mocap = {body: Pose(positions[slot], quaternions[slot]) for body, slot in slots if slot >= 0}
    return Keyframe(
        key.qpos.copy(), key.qvel.copy(), act, key.ctrl[control_indices(compiled, structure.actuator_id)], mocap
    )


def with_mocap(scene: Scene, mocap: dict[str, Pose]) -> Scene:
    """With these mocap bodies resting at other poses."""
    positions, quaternions = np.array(scene.body_pos), np.array(scene.body_quat)
    for name, pose in mocap.items():
        body = scene.structure.body_names.index(name)
        positions[body], quaternions[body] = pose.position, pose.quaternion
    return dataclasses.replace(scene, body_pos=positions, body_quat=quaternions)
