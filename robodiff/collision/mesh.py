"""Reads a mesh file."""

import codecs
import io
import os
from pathlib import Path

import numpy as np

COPLANAR_IN_MESHES = 1e-5  # of its size. Files keep six or seven digits.
_SUFFIXES = (".stl", ".obj")


def read_mesh(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Its vertices (V, 3), in the file's own units, and its triangles (T, 3), of which there may be none."""
    import trimesh  # slow to import

    path = Path(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path} must be a mesh file whose name ends in {' or '.join(_SUFFIXES)}")
    content, kind = path.read_bytes(), path.suffix.lower()[1:]
    is_binary = kind == "stl" and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    try:
        stream = io.BytesIO(content if is_binary else _plain_text(content))
        scene = trimesh.load_scene(stream, file_type=kind, process=False, skip_materials=True)
        pieces = [piece for piece in scene.dump() if hasattr(piece, "vertices")]
        parts = [piece.vertices for piece in pieces]
    except Exception as error:  # trimesh lets through whatever its parsers meet
        raise ValueError(f"{path} is not a readable {kind.upper()} file: {error}") from error
    vertices = np.concatenate([np.zeros((0, 3)), *parts]) if all(part.shape[1:] == (3,) for part in parts) else None
    if vertices is None or not np.isfinite(vertices).all():
        raise ValueError(f"{path} has a vertex that is not three finite numbers")
    if not len(vertices):
        raise ValueError(f"the polytope is empty: {path} has no vertices, or is not an {kind.upper()} file")
    starts = np.cumsum([0, *map(len, parts)])
    triangles = [
        np.reshape(getattr(piece, "faces", ()), (-1, 3)) + start for piece, start in zip(pieces, starts, strict=False)
    ]
    return vertices, np.concatenate(triangles).astype(int)


def _plain_text(content: bytes) -> bytes:
    """trimesh silently drops a line that is indented, has a tab after its keyword or follows a byte-order mark."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").splitlines()
    return "".join(" ".join(line.partition("#")[0].split()) + "\n" for line in lines).encode()
