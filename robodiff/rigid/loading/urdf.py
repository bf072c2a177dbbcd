"""Prepares a URDF for MuJoCo's parser, and adds what the format cannot say: a free base, actuators and a floor."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from robodiff.arrays import as_positive
from robodiff.joint_layout import FREE, SLIDE
from robodiff.rigid.loading.unsupported import Findings
from robodiff.rigid.loading.urdf_inertias import compile_with, prepare_inertias
from robodiff.rigid.loading.urdf_meshes import MeshFinder, PackageDirs, read_mesh
from robodiff.rigid.source import FilePath, Source, existing, read_xml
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
) -> tuple[Source, Findings]:
    import mujoco

    if actuators not in ("motor", "position", None):
        raise ValueError(f"actuators must be 'motor', 'position' or None, but is {actuators!r}")
    if actuators != "position" and (kp is not None or kv is not None):
        raise ValueError("kp and kv are the gains of position servos, so they need actuators='position'")
    file = existing(path)
    robot = read_xml(file, "robot")
    found = {"mimic": [joint.get("name", "") for joint in robot.findall("joint[mimic]")]}
    for joint in robot.findall("joint[mimic]"):
        joint[:] = [child for child in joint if child.tag != "mimic"]
    compiler = _child(_child(robot, "mujoco"), "compiler")
    compiler.attrib = {"inertiafromgeom": "false"} | compiler.attrib | {"fusestatic": "false", "discardvisual": "false"}
    meshes, found["unreadable_meshes"] = _take_meshes(
        robot, MeshFinder(file, package_dirs), compiler.get("meshdir", "")
    )
    try:
        _check_limits(robot)
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(robot, encoding="unicode"))
        for mesh in spec.meshes:
            vertices, faces = meshes[Path(mesh.file).name]
            mesh.file, mesh.uservert, mesh.userface = "", vertices.ravel(), faces.ravel()
            if len(faces):  # a visual need not enclose a volume
                mesh.inertia = mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
        if floating_base:
            _free_base(spec)
        if floor:
            spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 0.1])
        if actuators:
            _add_actuators(spec, {"kp": kp, "kv": kv} if actuators == "position" else None)
        originals, found["invalid_inertia"] = prepare_inertias(spec)
        mj = compile_with(spec, originals)
        if overlaps := _overlaps_with_base(mj):
            for first, second in overlaps:
                spec.add_exclude(bodyname1=first, bodyname2=second)
            mj = compile_with(spec, originals)
    except ValueError as error:
        raise ValueError(f"cannot load {file}: {str(error).strip()}") from None
    return Source(mj, spec), found


def _child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    child = parent.find(tag)
    return ElementTree.SubElement(parent, tag) if child is None else child


def _check_limits(robot: ElementTree.Element) -> None:
    """MuJoCo drops limits that leave no room. Only two zeros, which exporters write for "none", mean that."""
    for joint in robot.findall("joint"):
        limit = joint.find("limit")
        if limit is None or joint.get("type") not in ("revolute", "prismatic"):
            continue
        lower, upper = (float(limit.get(end, 0)) for end in ("lower", "upper"))
        if lower == upper == 0:
            limit.attrib = {key: value for key, value in limit.items() if key not in ("lower", "upper")}
        elif lower < upper:
            limit.attrib |= {"lower": repr(lower), "upper": repr(upper)}  # one that is left out is zero
        else:
            raise ValueError(f"joint {joint.get('name')!r} has no room between its limits {lower} and {upper}")


def _take_meshes(robot: ElementTree.Element, finder: MeshFinder, meshdir: str) -> tuple[dict[str, Any], list[str]]:
    """Reads the meshes, renames them so that no two files share a name, and drops the geoms of unreadable ones."""
    aliases: dict[tuple[Path, str], str] = {}
    meshes: dict[str, Any] = {}
    unreadable = []
    for link in robot.findall("link"):
        for part in (*link.findall("collision"), *link.findall("visual")):
            if (element := part.find("geometry/mesh")) is None:
                continue
            filename = element.get("filename", "")
            try:
                key = finder.find(filename, meshdir), part.tag
                if key not in aliases:
                    alias = f"{key[0].stem}_{len(meshes)}.stl"
                    meshes[alias] = read_mesh(key[0], as_hull=part.tag == "collision")
                    aliases[key] = alias
                element.set("filename", aliases[key])
            except ValueError as error:
                link.remove(part)
                if part.tag == "collision":
                    unreadable.append(f"{filename} ({error})")
    return meshes, unreadable


def _free_base(spec: Any) -> None:
    roots = spec.worldbody.bodies
    if len(roots) != 1 or any(int(joint.type) != FREE for joint in roots[0].joints):
        raise ValueError("floating_base needs one root link, or one link that is fixed to the link 'world'")
    if not roots[0].joints:
        is_taken = any(joint.name == roots[0].name for joint in spec.joints)
        roots[0].add_freejoint(name=roots[0].name + "_free" * is_taken)


def _add_actuators(spec: Any, servo_gains: dict[str, Gains] | None) -> None:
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
    for joint in joints:
        actuator = spec.add_actuator(name=joint, target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        if servo_gains:
            kp, kv = (gain(kind, given, joint) for kind, given in servo_gains.items())
            actuator.biastype = mujoco.mjtBias.mjBIAS_AFFINE
            actuator.gainprm[0], actuator.biasprm[1], actuator.biasprm[2] = kp, -kp, -kv


def _overlaps_with_base(mj: Any) -> list[tuple[str, str]]:
    """MuJoCo lets a link collide with a parent that is fixed to the world, but URDFs let the two overlap."""
    import mujoco

    data, overlaps = mujoco.MjData(mj), set()
    mujoco.mj_kinematics(mj, data)
    solid = np.flatnonzero(mj.geom_contype)
    welds = mj.body_weldid[mj.geom_bodyid[solid]]
    is_jointed = np.append(mj.jnt_type, FREE)[mj.body_jntadr[welds]] != FREE
    for fixed in solid[(welds == 0) & (mj.geom_type[solid] != int(mujoco.mjtGeom.mjGEOM_PLANE))]:
        for moving in solid[is_jointed & (mj.body_weldid[mj.body_parentid[welds]] == 0)]:
            if mujoco.mj_geomDistance(mj, data, fixed, moving, 1e-3, None) < -1e-6:
                overlaps.add((mj.body(mj.geom_bodyid[fixed]).name, mj.body(mj.geom_bodyid[moving]).name))
    return sorted(overlaps)
