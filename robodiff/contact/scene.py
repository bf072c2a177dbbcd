"""A model to simulate."""

import numpy as np

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.results import State
from robodiff.rigid.internal import control_indices, index_of


class Scene(rigid.Model):
    """Bodies, joints, geoms and actuators: a pytree whose physical parameters are differentiable.

    It is loaded, read and changed like any `rigid.Model`: `Scene.from_mjcf(path).set(friction={"box": 0.3})`.
    """

    def initial_state(self, keyframe: str | None = None) -> State:
        """At rest in the file's own configuration, or as one of its keyframes has it."""
        qpos, qvel, _ = keyframe_of(self, keyframe)
        return State(qpos, qvel)


def keyframe_of(scene: Scene, name: str | None) -> tuple[Array, Array, Array]:
    """Its qpos, qvel and control. For None: qpos0, at rest, with no control."""
    structure, compiled = scene.structure, scene.structure.source.compiled
    if name is None:
        return scene.qpos0, np.zeros(structure.nv), np.zeros(structure.nu)
    key = index_of("keyframe", tuple(compiled.key(index).name for index in range(compiled.nkey)), name)
    controls = compiled.key_ctrl[key, control_indices(compiled, structure.actuator_id)]
    return compiled.key_qpos[key].copy(), compiled.key_qvel[key].copy(), controls
