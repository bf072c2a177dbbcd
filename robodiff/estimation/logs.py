"""Logs of a scene's motion."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robodiff import rigid
from robodiff._common.arrays import as_numbers
from robodiff._common.joint_layout import BALL, FREE, HINGE, control_columns, position_columns
from robodiff.estimation.table import read_columns


class Log(NamedTuple):
    """One unbroken recording of N samples, in SI units.

    Attributes:
        time: (N,), rising, and not necessarily evenly.
        qpos: (N, nq), in MuJoCo's layout. Quaternions may change sign, and angles may wrap.
        controls: (N, nu), each applied from its time until the next. None if the scene has no actuators.
    """

    time: np.ndarray
    qpos: np.ndarray
    controls: np.ndarray | None = None


def read_log(path: str | os.PathLike[str], scene: rigid.Model, columns: Mapping[str, str] | None = None) -> Log:
    """Reads a CSV file; docs/estimation.md has the format. A row that lacks a position is left out, with a warning.

    Args:
        path: the file.
        scene: says which columns are needed.
        columns: from a needed column to the file's name for it. A free or ball joint's name renames all its columns.

    Raises:
        ValueError: names the file, and the line and column at fault.
    """
    structure = scene.structure
    needed = [
        "time",
        *position_columns(structure.joint_names, structure.jnt_type),
        *control_columns(structure.actuator_names),
    ]
    columns = dict(columns or {})
    if unknown := columns.keys() - {*needed, *structure.joint_names}:
        raise ValueError(f"{min(unknown)!r} cannot be mapped to a column; the model needs {', '.join(needed)}")

    def in_file(name: str) -> str:
        joint, dot, part = name.rpartition(".")
        return columns.get(name) or (columns.get(joint, joint) + dot + part)

    try:
        values, lines = read_columns(Path(path), list(map(in_file, needed)))
        lacks_position = np.isnan(values[:, 1 : 1 + structure.nq]).any(axis=1)
        dropped, values, lines = lines[lacks_position], values[~lacks_position], lines[~lacks_position]
        if (empty := np.argwhere(np.isnan(values))).size:
            row, column = empty[0]
            raise ValueError(f"line {lines[row]}, column {in_file(needed[column])!r}: the cell is empty")
        log = checked(Log(values[:, 0], *np.hsplit(values[:, 1:], [structure.nq])), structure, lines)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if dropped.size:
        warnings.warn(
            f"{path}: left out {dropped.size} rows that lack a position, the first on line {dropped[0]}", stacklevel=2
        )
    return log


def checked(log: Log, structure: rigid.Structure, lines: np.ndarray | None = None) -> Log:
    """A copy with unit quaternions, and with the turns of endless hinges counted."""
    time, qpos = as_numbers("time", log.time), as_numbers("qpos", log.qpos)
    if log.controls is None and structure.nu:
        raise ValueError(
            f"the log has no controls, but the scene has the actuators {', '.join(structure.actuator_names)}"
        )
    controls = np.zeros((time.size, 0)) if log.controls is None else as_numbers("controls", log.controls)
    for name, array, shape in (
        ("time", time, ()),
        ("qpos", qpos, (structure.nq,)),
        ("controls", controls, (structure.nu,)),
    ):
        if array.shape != (time.size, *shape):
            raise ValueError(f"{name} must have shape {(time.size, *shape)}, but has {array.shape}")
    if time.size < 2:
        raise ValueError(f"a log needs two complete rows or more, but this has {time.size}")

    def where(row: np.integer) -> str:
        return f"sample {row}" if lines is None else f"line {lines[row]}"

    if (falls := np.flatnonzero(np.diff(time) <= 0)).size:
        row = falls[0] + 1
        raise ValueError(
            f"{where(row)}: time goes from {time[row - 1]:.12g} to {time[row]:.12g}, but must rise; "
            "give each run as a log of its own"
        )
    for name, kind, start, limited in zip(
        structure.joint_names, structure.jnt_type, structure.jnt_qposadr, structure.jnt_limited, strict=True
    ):
        if kind in (FREE, BALL):
            quaternions = qpos[:, start + 3 * (kind == FREE) :][:, :4]
            lengths = np.linalg.norm(quaternions, axis=1)
            if (far_off := np.flatnonzero(abs(lengths - 1) > 0.5)).size:
                row = far_off[0]
                raise ValueError(f"{where(row)}: the quaternion of {name!r} has length {lengths[row]:.3g}, and not 1")
            quaternions /= lengths[:, None]
        elif kind == HINGE and not limited:
            qpos[:, start] = np.unwrap(qpos[:, start])
    return Log(time, qpos, controls)
