"""Writes a model with its fitted values."""

import os
from pathlib import Path

from robodiff import rigid
from robodiff.rigid.internal import add_pair_elements


def write_model(path: str | os.PathLike[str], scene: rigid.Model) -> None:
    """Writes the scene's file again as MJCF, with its present friction of pairs and joints, damping and restitution.

    A pair's friction becomes a <pair> element. MuJoCo writes the file, with six digits and no comments, and it refers
    to the meshes where they are.

    Raises:
        ValueError: the scene came from `from_mujoco`, and so has no file.
    """
    structure = scene.structure
    if structure.source.spec is None:
        raise ValueError("only a scene from from_mjcf or from_urdf can be written, because an MjModel keeps no file")
    spec = structure.source.spec.copy()
    add_pair_elements(scene, spec)
    for joint in spec.joints:
        dof = structure.jnt_dofadr[joint.id]
        joint.frictionloss, joint.damping[0] = float(scene.dof_frictionloss[dof]), scene.dof_damping[dof]
    if spec.meshes or spec.textures:
        spec.meshdir, spec.texturedir = (
            str(Path(spec.modelfiledir, folder).absolute()) for folder in (spec.meshdir, spec.texturedir)
        )
    Path(path).write_text(spec.to_xml(), encoding="utf-8")
