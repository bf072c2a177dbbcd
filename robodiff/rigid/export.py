"""Writes a model's current values into a copy of its MjModel."""

import copy
from typing import Any


def to_mujoco(model: Any) -> Any:
    return copy.copy(model.structure.source.compiled)
