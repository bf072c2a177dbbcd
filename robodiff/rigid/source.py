"""Has MuJoCo parse and compile a file, and keeps the result."""

import copy
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

FilePath = str | os.PathLike[str]


class Source:
    """A compiled MjModel that nothing may change, and the MjSpec that it came from if that is known."""

    def __init__(self, compiled: Any, spec: Any = None) -> None:
        import mujoco

        self.compiled, self.spec = compiled, spec
        content = np.zeros(mujoco.mj_sizeModel(compiled), np.uint8)
        mujoco.mj_saveModel(compiled, None, content)
        self.digest = hashlib.sha256(content.data).digest()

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


def read_mjcf(path: FilePath) -> Source:
    import mujoco

    file = existing(path)
    try:
        spec = mujoco.MjSpec.from_file(str(file))
        return Source(spec.compile(), spec)
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot load {file}: {str(error).strip()}") from None
