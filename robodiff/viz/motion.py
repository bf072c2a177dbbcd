"""Showing a simulated path, with its contact forces."""

import os
import time
from contextlib import nullcontext

import mujoco
import numpy as np

from robodiff import contact
from robodiff.viz.replay import Replay
from robodiff.viz.description import FRAME_PERIOD
from robodiff.viz.viewer import Viewer


def show(
    scene: contact.Scene,
    path: contact.Path,
    dt: float | None = None,
    *,
    live: bool = True,
    save: str | os.PathLike[str] | None = None,
) -> None:
    """Show a rollout in meshcat. Arrows stand for the contact forces, and their lengths are in proportion.

    Args:
        scene: What was simulated.
        path: One rollout. It is shown up to its first state that is not finite.
        dt: Seconds between its steps; the scene's time step by default.
        live: Play it once in real time, print the address and try to open a browser.
        save: The name of an HTML file to write, which plays with no server.
    """
    model, dt = scene.to_mujoco(), scene.structure.timestep if dt is None else dt
    qpos, positions, forces = map(np.asarray, (path.qpos, path.forces.position, path.forces.force))
    if qpos.shape[1:] != (model.nq,):
        raise ValueError(f"path.qpos must have shape (steps, {model.nq}), but has {qpos.shape}")
    if not live and save is None:
        raise ValueError("there is nothing to do: pass live=True, or a file to save")
    sizes = np.nan_to_num(np.linalg.norm(forces, axis=-1))
    # An impact is many times any steady force, so the scale is that of the steady ones, and long arrows are cut.
    typical = np.percentile(sizes.max(axis=1, initial=0), 90) or sizes.max(initial=0) or 1.0
    arrows = forces * (2 * model.stat.meansize / np.maximum(typical, sizes / 2))[..., None]

    data, replay = mujoco.MjData(model), Replay(model)
    steps = np.flatnonzero(np.logical_and.accumulate(np.isfinite(qpos).all(axis=1)))
    with Viewer(model) if live else nullcontext() as viewer:
        if viewer:
            print(f"Playing at {viewer.url}", flush=True)
            viewer.open_browser()
        started = time.monotonic()
        for step in steps[:: int(np.ceil(FRAME_PERIOD / dt - 1e-6))]:
            data.time, data.qpos = (step + 1) * dt, qpos[step]
            mujoco.mj_kinematics(model, data)
            shown = np.hstack([positions[step], arrows[step]])[sizes[step] > 0.01 * typical]
            caption = contact.Status(int(path.status[step])).name if path.status[step] else ""
            replay.add(data, caption, shown)
            if viewer:
                time.sleep(max(0.0, started + data.time - time.monotonic()))
                viewer.show(data, caption, shown)
    if save is not None:
        replay.save(save)
