"""Push a box along a curve with a seven-joint arm, and compare the result with MuJoCo's."""

from pathlib import Path

import jax
import mujoco
import numpy as np

from robodiff import contact, viz
from robodiff.demos._outcome import report
from robodiff.robots import pushing

DT, DURATION = 0.004, 6.0  # s
# The fingertip comes down beside the box, pushes it a little off its centre, and lifts away. Times in s, places in m.
WAYPOINTS = {0.0: (0.49, -0.16, 0.2), 1.0: (0.49, -0.12, 0.04), 4.5: (0.49, 0.13, 0.04), 5.5: (0.49, 0.1, 0.2)}


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    model, times = pushing.spec().compile(), DT * np.arange(1, round(DURATION / DT) + 1)
    scene = contact.Scene.from_mujoco(model)
    fingertips = np.column_stack(
        [np.interp(times, list(WAYPOINTS), axis) for axis in np.transpose([*WAYPOINTS.values()])]
    )
    with jax.enable_x64(True):
        commands = np.asarray(pushing.follow(scene, fingertips))
        start = np.r_[commands[0], scene.qpos0[7:]]
        path = jax.device_get(contact.rollout(scene, contact.State(start, np.zeros(13)), commands, DT))

    model.opt.timestep, data, peer = DT / 4, mujoco.MjData(model), []
    data.qpos = start
    for data.ctrl[:] in commands:
        mujoco.mj_step(model, data, 4)
        peer.append(data.qpos.copy())

    ours, theirs = (
        np.c_[qpos[:, 7:9], np.degrees(2 * np.arctan2(qpos[:, 13], qpos[:, 10]))]
        for qpos in (path.qpos, np.array(peer))
    )
    moved, apart = (np.linalg.norm(ours[-1, :2] - other[:2]) for other in (ours[0], theirs[-1]))
    print(f"Pushed the box {1e3 * moved:.0f} mm, and turned it {ours[-1, 2]:.1f} deg")
    print(f"  in MuJoCo  it ends {1e3 * apart:.1f} mm and {abs(ours[-1, 2] - theirs[-1, 2]):.1f} deg from there")
    succeeded = report(scene, path, DT, headless, out) and moved > 0.1
    if out is not None:
        finger = np.any(path.forces.geoms == scene.structure.geom_names.index("finger"), axis=-1)
        force = np.sum(np.linalg.norm(path.forces.force, axis=-1) * finger, axis=1)
        labels = ("x (m)", "y (m)", "heading (deg)")
        panels = [viz.Panel(label, {"robodiff": ours[:, k], "MuJoCo": theirs[:, k]}) for k, label in enumerate(labels)]
        viz.save_plot(out / "box.png", times, [*panels, viz.Panel("force (N)", {"on the finger": force})])
        print(f"Wrote replay.html and box.png to {out}")
    return 0 if succeeded else 1
