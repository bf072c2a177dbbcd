"""Writes a model with its fitted values."""

import os
from pathlib import Path

import numpy as np

from robodiff import rigid


def write_model(path: str | os.PathLike[str], scene: rigid.Model) -> None:
    """Writes the scene's file again as MJCF, with the friction of pairs and joints, and the damping, that it has now.

    A pair's friction becomes a <pair> element. MuJoCo writes the file, with six digits and no comments, and it refers
    to the meshes where they are.

    Raises:
        ValueError: the scene came from `from_mujoco`, and so has no file.
    """
    structure = scene.structure
    if structure.source.spec is None:
        raise ValueError("only a scene from from_mjcf or from_urdf can be written, because an MjModel keeps no file")
    spec = structure.source.spec.copy()
    compiled = spec.compile()  # numbers the elements
    for joint in spec.joints:
        dof = structure.jnt_dofadr[joint.id]
        joint.frictionloss = float(scene.dof_frictionloss[dof])
        joint.damping = np.where(
            np.arange(np.size(joint.damping)) == 0, scene.dof_damping[dof], joint.damping
        ).squeeze()
    geoms, explicit = (
        {geom.id: geom for geom in spec.geoms},
        {frozenset((pair.geomname1, pair.geomname2)): pair for pair in spec.pairs},
    )
    for members, friction in zip(
        structure.pairs[structure.pair_has_own], scene.pair_own_friction[structure.pair_has_own], strict=True
    ):
        names = [structure.geom_names[geom] for geom in members]
        if (pair := explicit.get(frozenset(names))) is None:
            geoms[members[0]].name, geoms[members[1]].name = names
            pair = spec.add_pair(geomname1=names[0], geomname2=names[1])
            pair.solref, pair.solimp = (
                compiled.geom_solref[members].mean(axis=0),
                compiled.geom_solimp[members].mean(axis=0),
            )
        pair.friction[:2], pair.condim = friction, max(pair.condim, 3) if friction > 0 else 1
    if spec.meshes or spec.textures:
        spec.meshdir, spec.texturedir = (
            str(Path(spec.modelfiledir, folder).absolute()) for folder in (spec.meshdir, spec.texturedir)
        )
    Path(path).write_text(spec.to_xml(), encoding="utf-8")
