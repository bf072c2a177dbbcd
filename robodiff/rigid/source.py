"""Has MuJoCo parse and compile a file, and keeps the result."""

import codecs
import copy
import hashlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from robodiff.rigid.loading.concave import split_meshes
from robodiff.rigid.loading.hulls import MOST_VERTICES

FilePath = str | os.PathLike[str]
_LARGE_MESH, _LEAST_BYTES_PER_VERTEX = 10 * MOST_VERTICES, 12


class Source:
    """A compiled MjModel that nothing may change, and the MjSpec that it came from if that is known."""

    speed_limits: Mapping[str, float] = MappingProxyType({})  # a URDF's, by joint, which MuJoCo does not keep

    def __init__(self, compiled: Any, spec: Any = None, speed_limits: Mapping[str, float] | None = None) -> None:
        import mujoco

        self.compiled, self.spec, self.speed_limits = compiled, spec, speed_limits or {}
        content = np.zeros(mujoco.mj_sizeModel(compiled), np.uint8)
        mujoco.mj_saveModel(compiled, None, content)
        digest = hashlib.sha256(content.data)
        digest.update(repr(self.speed_limits).encode())
        self.digest = digest.digest()

    def __deepcopy__(self, memo: dict) -> "Source":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spec": None}  # MuJoCo cannot pickle every MjSpec


def existing(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or str(path).lstrip().startswith("<"):
        raise TypeError("path must name a file; for text or an MjModel, use from_mujoco(MjModel.from_xml_string(text))")
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {file}")
    return file.absolute()


def from_compiled(compiled: Any) -> Source:
    import mujoco

    if not isinstance(compiled, mujoco.MjModel):
        raise TypeError(f"from_mujoco takes a mujoco.MjModel, but got {type(compiled).__name__}")
    return Source(copy.copy(compiled))


def read_mjcf(path: FilePath, concavity: float | None = None) -> Source:
    import mujoco

    file = existing(path)
    text = decoded(file)
    if re.match(r"(\s|<[?].*?[?]>|<!--.*?-->)*+<robot[\s>]", text, re.DOTALL):
        raise ValueError(f"{file} is a URDF file: use from_urdf")
    try:
        if text.encode() == file.read_bytes().removeprefix(codecs.BOM_UTF8) and file.suffix == ".xml":
            spec = mujoco.MjSpec.from_file(str(file))
        else:  # MuJoCo reads only UTF-8, and chooses its parser by the suffix
            beside = re.sub(
                r"""(<include\s+file\s*=\s*(["']))(.*?)\2""", lambda m: f"{m[1]}{file.parent / m[3]}{m[2]}", text
            )
            spec = mujoco.MjSpec.from_string(beside)
            spec.modelfiledir = f"{file.parent}{os.sep}"
        _cap_hulls(spec)
        if concavity is not None:
            split_meshes(spec, spec.compile(), concavity)
        return Source(spec.compile(), spec)
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot load {file}: {str(error).strip()}") from None


def _cap_hulls(spec: Any) -> None:
    """MuJoCo would take minutes over a hull with a million vertices."""
    for mesh in spec.meshes:
        file = Path(spec.modelfiledir, spec.meshdir, mesh.file)
        most = file.stat().st_size // _LEAST_BYTES_PER_VERTEX if file.is_file() else len(mesh.uservert) // 3
        if most > _LARGE_MESH and not 0 < mesh.maxhullvert <= MOST_VERTICES:
            mesh.maxhullvert = MOST_VERTICES


def decoded(file: Path) -> str:
    """In the encoding that the file marks or declares, or else UTF-8."""
    content = file.read_bytes()
    declared = re.match(rb"""\s*<[?]xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", content)
    encoding = declared[1].decode() if declared else "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"{file} cannot be read as text ({error}): save it as UTF-8") from None
