"""Drop five boxes into a tower, let it stand, and bowl it over."""

from importlib import resources
from pathlib import Path

import jax
import numpy as np

from robodiff import contact, viz
from robodiff.demos._outcome import report

STEPS = 625  # before the ball is thrown, and again after
BALL_SPEED = 5.0  # m/s


def simulate(scene: contact.Scene) -> contact.Path:
    standing = contact.rollout(scene, scene.initial_state(), STEPS)
    thrown = contact.State(standing.qpos[-1], standing.qvel[-1].at[-6].set(BALL_SPEED))
    return jax.tree.map(lambda *parts: np.concatenate(parts), standing, contact.rollout(scene, thrown, STEPS))


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    scene = contact.Scene.from_mjcf(str(resources.files("robodiff.robots") / "tower.xml"))
    with jax.enable_x64(True):
        path = simulate(scene)
    dt, heights = scene.structure.timestep, path.qpos[:, 2:35:7]
    print(f"The top box stood at {heights[STEPS - 1, -1]:.4f} m, and ended at {heights[-1, -1]:.4f} m")
    print(f"  standing   no speed above {abs(path.qvel[STEPS - 1]).max():.0e} m/s or rad/s")
    print(f"  overlap    at most {-1e3 * path.forces.distance[path.forces.geoms[..., 0] >= 0].min():.2f} mm")
    succeeded = report(scene, path, dt, headless, out) and heights[-1, -1] < 0.3 < heights[STEPS - 1, -1]
    if out is not None:
        on_floor = np.sum(path.forces.force[..., 2] * (path.forces.geoms[..., 0] == 0), axis=1)
        panels = [
            viz.Panel("height (m)", {f"box {k + 1}": height for k, height in enumerate(heights.T)}),
            viz.Panel(
                "load on the floor (N)",
                {"measured": np.maximum(on_floor, 1)},
                limits=[9.81 * scene.body_mass.sum()],
                log=True,
            ),
        ]
        viz.save_plot(out / "tower.png", dt * np.arange(1, 2 * STEPS + 1), panels)
        print(f"Wrote replay.html and tower.png to {out}")
    return 0 if succeeded else 1
