"""Pictures of a fit: measured against simulated motion."""

import os
from pathlib import Path

import mujoco
import numpy as np

from robodiff import estimation
from robodiff._common.joint_layout import position_columns
from robodiff.viz.plot import Panel, save_plot
from robodiff.viz.replay import Replay

_LONGEST = 20.0  # s of the logs, which are shown one after another
_PAUSE = 0.3  # s between them
_MOST_PANELS = 4


def save_fit(folder: str | os.PathLike[str], fit: estimation.Fit) -> None:
    """Write motion.png and errors.png for the coordinates that move most, and replay.html, to an existing folder.

    They cover the first 20 s of the logs. In the replay the simulation is a ghost, which starts afresh in each window.
    """
    times, measured, simulated = _joined(fit)
    model = fit.scene.to_mujoco()
    replay, datas = Replay(model, ghost=True), [mujoco.MjData(model) for _ in range(2)]
    for time, *both in zip(times, measured, simulated, strict=True):
        for data, qpos in zip(datas, both, strict=True):
            data.time, data.qpos = time, qpos
            mujoco.mj_kinematics(model, data)
        replay.add(datas[0], "solid: measured  ghost: simulated", ghost=datas[1])
    replay.save(Path(folder, "replay.html"))

    names = position_columns(fit.scene.structure.joint_names, fit.scene.structure.jnt_type)
    # Quaternions may change sign, so they make poor plots.
    ranges = np.ptp(measured, axis=0) * [not name.endswith((".qw", ".qx", ".qy", ".qz")) for name in names]
    is_object = np.array([name.endswith((".x", ".y", ".z")) for name in names])
    shown = sorted(np.lexsort((-ranges, ~is_object))[: min(_MOST_PANELS, max(1, np.count_nonzero(ranges)))])
    motion = [Panel(names[k], {"measured": measured[:, k], "simulated": simulated[:, k]}) for k in shown]
    errors = [Panel(f"{names[k]} (mm or mrad)", {"error": 1e3 * (simulated - measured)[:, k]}) for k in shown]
    save_plot(Path(folder, "motion.png"), times, motion)
    save_plot(Path(folder, "errors.png"), times, errors)


def _joined(fit: estimation.Fit) -> list[np.ndarray]:
    parts, start = [], 0.0
    for times, measured, simulated in fit.comparisons:
        if len(times) and start < _LONGEST:
            times = start + times - times[0]
            parts.append([array[times <= _LONGEST] for array in (times, measured, simulated)])
            start = times[-1] + _PAUSE
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
