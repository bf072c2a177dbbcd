"""Writes a rollout as a log."""

import csv
import os

import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.joint_layout import control_columns, position_columns
from robodiff.contact.results import Path, State
from robodiff.contact.scene import Scene


def write_log(
    file: str | os.PathLike[str],
    scene: Scene,
    state: State,
    path: Path,
    controls: ArrayLike = 0.0,
    dt: float | None = None,
) -> None:
    """Writes a CSV file with a row for the starting state and one for each step of a path. It replaces any such file.

    The columns are `time` (s), the joints' positions, `ctrl.NAME` for the control applied from that time on, which the
    last row repeats, and `sim.status` for the step that led to it. `controls` and `dt` are those of the rollout.
    """
    structure, steps = scene.structure, len(path.qpos)
    applied = np.broadcast_to(controls, (steps, structure.nu))
    times = (structure.timestep if dt is None else dt) * np.arange(steps + 1)
    table = np.column_stack([times.round(12), np.vstack([state.qpos, path.qpos]), np.vstack([applied, applied[-1:]])])
    names = position_columns(structure.joint_names, structure.jnt_type) + control_columns(structure.actuator_names)
    with open(file, "w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["time", *names, "sim.status"])
        writer.writerows([*row, status] for row, status in zip(table.tolist(), [0, *path.status.tolist()], strict=True))
