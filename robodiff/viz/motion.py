"""Showing a simulated path, with its contact forces."""

import os
from collections.abc import Iterator

import mujoco
import numpy as np

from robodiff import contact
from robodiff.viz import notebook
from robodiff.viz.description import FRAME_PERIOD
from robodiff.viz.player import Player
from robodiff.viz.replay import Replay


def show(
    scene: contact.Scene,
    path: contact.Path,
    dt: float | None = None,
    *,
    live: bool | None = None,
    save: str | os.PathLike[str] | None = None,
) -> Replay:
    """Show a rollout in meshcat. Arrows stand for the contact forces, and their lengths are in proportion.

    Args:
        scene: What was simulated.
        path: One rollout. It is shown up to its first state that is not finite.
        dt: Seconds between its steps; the scene's time step by default.
        live: Play it once in real time, print the address and try to open a browser. By default this is done
            everywhere but in a notebook.
        save: The name of an HTML file to write, which plays with no server.

    Returns:
        The recording, which plays inline as the last value of a notebook's cell.
    """
    model, dt = scene.to_mujoco(), scene.structure.timestep if dt is None else dt
    qpos, positions, forces = map(np.asarray, (path.qpos, path.forces.position, path.forces.force))
    if qpos.shape[1:] != (model.nq,):
        raise ValueError(f"path.qpos must have shape (steps, {model.nq}), but has {qpos.shape}")
    sizes = np.nan_to_num(np.linalg.norm(forces, axis=-1))
    # An impact is many times any steady force, so the scale is that of the steady ones, and long arrows are cut.
    typical = np.percentile(sizes.max(axis=1, initial=0), 90) or sizes.max(initial=0) or 1.0
    arrows = forces * (2 * model.stat.meansize / np.maximum(typical, sizes / 2))[..., None]

    steps = np.flatnonzero(np.logical_and.accumulate(np.isfinite(qpos).all(axis=1)))

    def frames() -> Iterator[tuple[mujoco.MjData, str, np.ndarray]]:
        data = mujoco.MjData(model)
        for step in steps[:: int(np.ceil(FRAME_PERIOD / dt - 1e-6))]:
            data.time, data.qpos = (step + 1) * dt, qpos[step]
            mujoco.mj_kinematics(model, data)
            caption = contact.Status(int(path.status[step])).name if path.status[step] else ""
            yield data, caption, np.hstack([positions[step], arrows[step]])[sizes[step] > 0.01 * typical]

    replay = Replay(model)
    for frame in frames():
        replay.add(*frame)
    if save is not None:
        replay.save(save)
    if live or (live is None and not notebook.is_running()):
        with Player(model) as player:
            for frame in frames():
                player.show(*frame)
    return replay
