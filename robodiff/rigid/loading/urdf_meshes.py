"""Finds and reads the mesh files that a URDF names."""

import functools
import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from scipy import spatial

from robodiff.rigid.loading.hulls import capped_hull
from robodiff.rigid.source import FilePath

PackageDirs = FilePath | Iterable[FilePath] | Mapping[str, FilePath] | None
# MuJoCo takes some ten seconds for each million. A visual with more is drawn as its hull.
_MOST_DRAWN_VERTICES = 600_000


class MeshFinder:
    def __init__(self, urdf: Path, package_dirs: PackageDirs) -> None:
        self.urdf = urdf
        self.named = dict(package_dirs) if isinstance(package_dirs, Mapping) else {}
        if isinstance(package_dirs, str | os.PathLike):
            package_dirs = [package_dirs]
        given = self.named.values() if isinstance(package_dirs, Mapping) else package_dirs or ()
        self.folders = [Path(folder).expanduser() for folder in given]
        for folder in self.folders:
            if not folder.is_dir():
                raise FileNotFoundError(f"package_dirs names {folder}, which is not a folder")

    def find(self, filename: str, meshdir: str) -> Path:
        name = filename.strip().replace("\\", "/")
        scheme, _, rest = name.rpartition("://")
        if scheme in ("package", "model"):
            package, _, inside = rest.partition("/")
            of_ros = [Path(folder) for folder in os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep) if folder]
            roots = [Path(self.named[package]).expanduser()] if package in self.named else []
            for folders in (self.folders, [*self.urdf.parents, *of_ros]):
                roots += [folder / package for folder in folders]
                roots += [folder for folder in folders if folder.name == package]
            # A package's folder is often renamed when it is downloaded.
            roots += [folder for folder in self.folders if not self.named] + list(self.urdf.parents)[:2]
            candidates = [root / inside for root in roots]
        else:
            candidates = [self.urdf.parent / meshdir / path for path in (rest, unquote(rest))]
            candidates.append(self.urdf.parent / rest)
        if meshdir:
            candidates.append(self.urdf.parent / meshdir / Path(rest).name)
        for candidate in candidates:
            if candidate.is_file():
                return candidate
        advice = "; give its package's folder in package_dirs" if scheme == "package" else ""
        raise ValueError(f"not found{advice}")


class MeshFile:
    """It is read on first use, and once."""

    def __init__(self, path: Path) -> None:
        self.path, self.kind = path, path.suffix.lower()[1:]

    def shape(self, collides: bool, is_to_split: bool) -> tuple[np.ndarray, np.ndarray]:
        """Vertices (V, 3) and triangles (F, 3). A hull comes without triangles, which MuJoCo finds."""
        if not collides and self.kind not in ("stl", "obj"):
            raise ValueError("it is only drawn, and too slow to parse for that")
        if collides or len(self._surface[0]) > _MOST_DRAWN_VERTICES:
            hull = self._hull  # which refuses a flat mesh
            return self._surface if collides and is_to_split else (hull, np.zeros((0, 3), int))
        return self._surface

    @functools.cached_property
    def _hull(self) -> np.ndarray:
        try:
            return capped_hull(self._surface[0])
        except spatial.QhullError:
            raise ValueError("it is flat") from None

    @functools.cached_property
    def _surface(self) -> tuple[np.ndarray, np.ndarray]:
        import trimesh  # slow to import

        content = self.path.read_bytes()
        if self.kind == "obj":  # trimesh silently drops a line that is not spaced as it expects
            content = b"\n".join(b" ".join(line.split()) for line in content.removeprefix(b"\xef\xbb\xbf").splitlines())
        try:
            scene = trimesh.load_scene(io.BytesIO(content), file_type=self.kind, process=False, skip_materials=True)
            # Joining the parts copies and hashes them, which one part that no transform moves can do without.
            is_single = self.kind in ("stl", "obj") and len(scene.geometry) == 1
            mesh = next(iter(scene.geometry.values())) if is_single else scene.to_mesh()
            vertices, faces = np.asarray(mesh.vertices), np.asarray(mesh.faces)
        except Exception as error:  # trimesh lets through whatever its parsers meet
            raise ValueError(str(error)) from None
        if len(vertices) < 4 or not np.isfinite(vertices).all():
            raise ValueError("it has fewer than four vertices, or some that are not finite")
        # trimesh leaves a DAE file in its own unit.
        unit = re.search(rb"""<unit[^>]*\smeter=["']([^"']+)""", content) if self.kind == "dae" else None
        return vertices * float(unit[1]) if unit else vertices, faces
