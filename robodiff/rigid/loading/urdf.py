"""Prepares a URDF for MuJoCo's parser, and adds what the format cannot say: a free base, actuators and a floor."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from robodiff._common.arrays import as_positive
from robodiff._common.joint_layout import FREE, SLIDE
from robodiff.rigid.loading.concave import split_meshes
from robodiff.rigid.loading.unsupported import Findings
from robodiff.rigid.loading.urdf_document import Document, child_of
from robodiff.rigid.loading.urdf_geoms import drop_empty_geoms, link_frictions, take_meshes, take_planes
from robodiff.rigid.loading.urdf_inertias import compile_with, prepare_inertias
from robodiff.rigid.loading.urdf_joints import mend_limits, mend_tree, speed_limits, take_mimics
from robodiff.rigid.loading.urdf_meshes import MeshFinder, PackageDirs
from robodiff.rigid.loading.urdf_overlaps import overlapping_links
from robodiff.rigid.source import FilePath, Source, existing
from robodiff.rigid.structure import index_of

Gains = float | Mapping[str, float] | None
_DEFAULT_GAINS = {"kp": 100.0, "kv": 10.0}


def read_urdf(
    path: FilePath,
    floating_base: bool,
    package_dirs: PackageDirs,
    actuators: str | None,
    kp: Gains,
    kv: Gains,
    floor: bool,
    keeps_mimics: bool,
    concavity: float | None,
) -> tuple[Source, Findings]:
    import mujoco

    if actuators not in ("motor", "position", None):
        raise ValueError(f"actuators must be 'motor', 'position' or None, but is {actuators!r}")
    if actuators != "position" and (kp is not None or kv is not None):
        raise ValueError("kp and kv are the gains of position servos, so they need actuators='position'")
    file = existing(path)
    document, finder = Document(file), MeshFinder(file, package_dirs)
    compiler = child_of(child_of(document.robot, "mujoco"), "compiler")
    compiler.attrib = {"inertiafromgeom": "false"} | compiler.attrib | {"fusestatic": "false", "discardvisual": "false"}
    try:
        mend_tree(document)
        drop_empty_geoms(document)
        speeds = speed_limits(document)
        planar_efforts, (mimics, unled) = mend_limits(document), take_mimics(document)
        meshes, unreadable = take_meshes(document.robot, finder, compiler.get("meshdir", ""), concavity is not None)
        planes = take_planes(document)
        spec = _parsed(document, meshes)
        _set_planes(spec, planes)
        _set_efforts(spec, planar_efforts)
        _set_frictions(spec, link_frictions(document))
        for mimic in mimics if keeps_mimics else ():
            equality = spec.add_equality(
                type=mujoco.mjtEq.mjEQ_JOINT,
                objtype=mujoco.mjtObj.mjOBJ_JOINT,
                name1=mimic.follower,
                name2=mimic.leader,
            )
            equality.data[:5] = mimic.offset, mimic.multiplier, 0, 0, 0
        if floating_base:
            _free_base(spec)
        if floor:
            name = "floor" + "_plane" * (spec.geom("floor") is not None)
            spec.worldbody.add_geom(name=name, type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 0.1])
        if actuators:
            followers = {mimic.follower for mimic in mimics if keeps_mimics}
            _add_actuators(spec, {"kp": kp, "kv": kv} if actuators == "position" else None, followers)
        originals, invalid = prepare_inertias(spec)
        mj = compile_with(spec, originals)
        if concavity is not None:
            split_meshes(spec, mj, concavity)
            mj = compile_with(spec, originals)
        if overlaps := overlapping_links(mj):
            for first, second in overlaps:
                spec.add_exclude(bodyname1=first, bodyname2=second)
            mj = compile_with(spec, originals)
    except ValueError as error:
        raise ValueError(f"cannot load {file}: {str(error).strip()}") from None
    return Source(mj, spec, speeds), {"mimic": unled, "unreadable_meshes": unreadable, "invalid_inertia": invalid}


def _parsed(document: Document, meshes: dict[str, Any]) -> Any:
    import mujoco

    try:
        spec = mujoco.MjSpec.from_string(document.text())
    except ValueError as error:
        raise ValueError(document.traced(str(error))) from None
    for mesh in spec.meshes:
        vertices, faces = meshes[Path(mesh.file).name]
        mesh.file, mesh.uservert, mesh.userface = "", vertices.ravel().tolist(), faces.ravel().tolist()
        if len(faces):  # a visual need not enclose a volume
            mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
    return spec


def _set_planes(spec: Any, normals: dict[str, list[float]]) -> None:
    import mujoco

    for name, normal in normals.items():
        geom, turn, both = spec.geom(name), np.zeros(4), np.zeros(4)
        mujoco.mju_quatZ2Vec(turn, np.reshape(normal, 3))
        mujoco.mju_mulQuat(both, geom.quat, turn)
        geom.type, geom.size, geom.quat = mujoco.mjtGeom.mjGEOM_PLANE, [0, 0, 0.1], both


def _set_efforts(spec: Any, planar_efforts: dict[str, float]) -> None:
    """MuJoCo makes three joints of a planar one, and limits only the first."""
    for name, effort in planar_efforts.items():
        for suffix in ("_TX", "_TY", "_RZ"):
            spec.joint(name + suffix).actfrcrange = -effort, effort


def _set_frictions(spec: Any, frictions: dict[str, float]) -> None:
    """With priority, so that a link's own coefficient is not outbid by the default of what it touches."""
    for geom in spec.geoms:
        if geom.contype and geom.parent.name in frictions:
            geom.friction[0], geom.priority = frictions[geom.parent.name], 1


def _free_base(spec: Any) -> None:
    roots = spec.worldbody.bodies
    if any(int(joint.type) == FREE for joint in spec.joints):
        return
    if len(roots) != 1 or roots[0].joints:
        raise ValueError("floating_base needs one root link, or one link that is fixed to the link 'world'")
    is_taken = any(joint.name == roots[0].name for joint in spec.joints)
    roots[0].add_freejoint(name=roots[0].name + "_free" * is_taken)


def _add_actuators(spec: Any, servo_gains: dict[str, Gains] | None, followers: set[str]) -> None:
    import mujoco

    def gain(kind: str, given: Gains, joint: str) -> float:
        if isinstance(given, Mapping):
            for name in given:
                index_of("hinge or slide joint", joints, name)
            given = given.get(joint)
        value = as_positive(kind, _DEFAULT_GAINS[kind] if given is None else given, allow_zero=kind == "kv")
        if value.ndim:
            raise ValueError(f"{kind} must be one number or a dict from joint names to numbers, but is {given}")
        return float(value)

    joints = tuple(joint.name for joint in spec.joints if int(joint.type) >= SLIDE)
    for joint in (joint for joint in joints if joint not in followers):
        actuator = spec.add_actuator(name=joint, target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        if servo_gains:
            kp, kv = (gain(kind, given, joint) for kind, given in servo_gains.items())
            actuator.biastype = mujoco.mjtBias.mjBIAS_AFFINE
            actuator.gainprm[0], actuator.biasprm[1], actuator.biasprm[2] = kp, -kp, -kv
