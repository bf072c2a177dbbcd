"""A URDF's geoms: their meshes and their friction, and those that are nothing."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from robodiff.rigid.loading.urdf_document import Document
from robodiff.rigid.loading.urdf_meshes import MeshFile, MeshFinder

_SIZES = ("size", "radius", "length", "scale")


def drop_empty_geoms(document: Document) -> None:
    """Links that only mark a frame often have a geom with no shape or no size."""
    for link in document.robot.findall("link"):
        link[:] = [part for part in link if part.tag not in ("visual", "collision") or not _is_empty(part)]


def take_planes(document: Document) -> dict[str, list[float]]:
    """Bullet's <plane>, which MuJoCo's parser lacks, becomes a named sphere. Returns the normals by those names."""
    normals = {}
    for link in document.robot.findall("link"):
        for index, part in enumerate(link.findall("collision")):
            if (shape := part.find("geometry/plane")) is not None:
                name = part.attrib.setdefault("name", f"{link.get('name')}_plane{index}")
                normals[name] = [float(entry) for entry in shape.get("normal", "0 0 1").split()]
                shape.tag, shape.attrib = "sphere", {"radius": "1"}
    return normals


def take_meshes(robot: Element, finder: MeshFinder, meshdir: str, splits: bool) -> tuple[dict[str, Any], list[str]]:
    """Reads the meshes, renames them so that no two files share a name, and drops the geoms of unreadable ones."""
    aliases: dict[tuple[Path, str], str] = {}
    meshes: dict[str, Any] = {}
    files: dict[Path, MeshFile] = {}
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
                    meshes[alias] = files.setdefault(key[0], MeshFile(key[0])).shape(part.tag == "collision", splits)
                    aliases[key] = alias
                element.set("filename", aliases[key])
            except ValueError as error:
                link.remove(part)
                if part.tag == "collision":
                    unreadable.append(f"{filename} of link {link.get('name')!r} ({error})")
    return meshes, unreadable


def link_frictions(document: Document) -> dict[str, float]:
    """From Bullet's <lateral_friction>, or else the mean of Gazebo's mu1 and mu2."""
    robot, frictions = document.robot, {}

    def coefficient(element: Element) -> float:
        value = document.number(element, "value" if "value" in element.attrib else None)
        if not 0 <= value < float("inf"):
            raise document.error(element, f"<{element.tag}> must be finite and not negative, but is {value}")
        return value

    for gazebo in robot.findall("gazebo[@reference]"):
        elements = (element for element in gazebo.iter() if element.tag in ("mu", "mu1", "mu2"))
        if given := [coefficient(element) for element in elements if element.attrib or (element.text or "").strip()]:
            frictions[gazebo.attrib["reference"]] = sum(given) / len(given)
    for link in robot.findall("link"):
        if (element := link.find("contact/lateral_friction")) is not None:
            frictions[link.attrib["name"]] = coefficient(element)
    return frictions


def _is_empty(part: Element) -> bool:
    if (shape := part.find("geometry/*")) is None:
        return True
    sizes = [
        size for name in _SIZES if (shape.tag, name) != ("capsule", "length") for size in shape.get(name, "").split()
    ]
    try:
        return 0 in map(float, sizes)
    except ValueError:  # MuJoCo will say what is wrong
        return False
