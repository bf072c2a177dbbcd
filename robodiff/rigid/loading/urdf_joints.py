"""Checks a URDF's tree, and puts the dialects of its joints into the one that MuJoCo reads."""

from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from scipy.spatial.transform import Rotation

from robodiff.rigid.loading.urdf_document import Document, named

_OF_ONE_DOF = ("revolute", "continuous", "prismatic")


class Mimic(NamedTuple):
    follower: str
    leader: str
    offset: float
    multiplier: float


def mend_tree(document: Document) -> None:
    """Declares a link `world` that joints name, and hangs floating joints from it."""
    robot = document.robot
    links, joints = (_by_name(document, tag) for tag in ("link", "joint"))
    above: dict[str, Element] = {}
    for joint in joints.values():
        for role in ("parent", "child"):
            name = _end(joint, role)
            if name == "world" and role == "parent" and name not in links:
                links[name] = SubElement(robot, "link", name=name)
            if name not in links:
                raise document.error(
                    joint, f"its {role} {name!r} is not among the links" if name else f"it has no {role}"
                )
        if above.setdefault(_end(joint, "child"), joint) is not joint:
            raise document.error(joint, f"link {_end(joint, 'child')!r} is the child of two joints")
    if not links:
        raise ValueError("it has no links")

    for joint in joints.values():
        chain = [joint]
        while (outer := above.get(_end(chain[-1], "parent"))) is not None:
            if outer in chain:
                raise document.error(outer, "its links form a loop")
            chain.append(outer)
        if joint.get("type") == "floating" and _end(joint, "parent") != "world":
            if any(outer.get("type") != "fixed" for outer in chain[1:]):
                raise document.error(joint, "a floating joint must hang from a link that does not move")
            if "world" not in links:
                links["world"] = SubElement(robot, "link", name="world")
            _hang_from_world(joint, chain[1:])


def speed_limits(document: Document) -> dict[str, float]:
    """By the names of joints. Exporters write "none" as zero or less."""
    limits = {joint.attrib["name"]: joint.find("limit") for joint in document.robot.findall("joint[limit]")}
    speeds = {name: _speed(limit) for name, limit in limits.items() if limit is not None}
    return {name: speed for name, speed in speeds.items() if speed > 0}


def _speed(limit: Element) -> float:
    """A model has no use for it, so one that is no number is no reason to refuse the file."""
    try:
        return float(limit.get("velocity", "0"))
    except ValueError:
        return 0.0


def mend_limits(document: Document) -> dict[str, float]:
    """Returns the efforts of the planar joints. Exporters write "none" as two zeros, or as bounds that cross."""
    planar = {}
    for joint in document.robot.findall("joint"):
        if (limit := joint.find("limit")) is None:
            continue
        lower, upper, effort = (document.number(limit, name, 0.0) for name in ("lower", "upper", "effort"))
        limit.attrib = {"effort": repr(effort)} if 0 < effort < float("inf") else {}
        if joint.get("type") == "planar" and limit.attrib:
            planar[joint.attrib["name"]] = effort
        if joint.get("type") in ("revolute", "prismatic") and lower == upper != 0:
            raise document.error(
                limit, f"joint {joint.get('name')!r} has no room between its limits {lower} and {upper}"
            )
        if joint.get("type") in ("revolute", "prismatic", "planar") and lower < upper:
            limit.attrib |= {"lower": repr(lower), "upper": repr(upper)}
    return planar


def take_mimics(document: Document) -> tuple[list[Mimic], list[str]]:
    """Removes them from the document. Also returns the joints that follow nothing that moves along one axis."""
    kinds = {joint.get("name"): joint.get("type") for joint in document.robot.findall("joint")}
    mimics, unled = [], []
    for joint in document.robot.findall("joint[mimic]"):
        name, element = joint.attrib["name"], joint.findall("mimic")[0]
        joint[:] = [child for child in joint if child.tag != "mimic"]
        leader = element.get("joint", "")
        if kinds[name] in _OF_ONE_DOF and kinds.get(leader) in _OF_ONE_DOF and leader != name:
            mimics.append(
                Mimic(
                    name, leader, document.number(element, "offset", 0.0), document.number(element, "multiplier", 1.0)
                )
            )
        elif kinds[name] != "fixed":
            unled.append(named(joint))
    return mimics, unled


def _by_name(document: Document, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in document.robot.findall(tag):
        if not (name := element.get("name")) or found.setdefault(name, element) is not element:
            raise document.error(element, f"each {tag} needs a name of its own")
    return found


def _end(joint: Element, role: str) -> str:
    end = joint.find(role)
    return "" if end is None else end.get("link", "")


def _hang_from_world(joint: Element, welds: list[Element]) -> None:
    """Its origin takes in those of the fixed joints above it."""
    position, rotation = np.zeros(3), Rotation.identity()
    for origin in (own.find("origin") for own in (joint, *welds)):
        if origin is not None:
            shift, angles = (np.array(origin.get(name, "0 0 0").split(), float) for name in ("xyz", "rpy"))
            turn = Rotation.from_euler("xyz", angles)
            position, rotation = shift + turn.apply(position), turn * rotation
    joint[:] = [child for child in joint if child.tag not in ("parent", "origin")]
    SubElement(joint, "parent", link="world")
    numbers = {"xyz": position, "rpy": rotation.as_euler("xyz")}
    SubElement(joint, "origin", {name: " ".join(map(repr, own.tolist())) for name, own in numbers.items()})
