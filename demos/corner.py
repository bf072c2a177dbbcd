"""Plan how a finger gets round a block. It stalls at the face, unless its gradients see round the corner."""

from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from robodiff import contact, smoothing, trajopt
from robodiff.demos._outcome import report

XML = """<mujoco model="corner"><worldbody>
  <geom type="plane" size="1 1 .1" contype="0" conaffinity="0" rgba=".85 .85 .85 1"/>
  <geom name="block" type="box" size=".04 .06 .05" pos="0 0 .02" friction="0" rgba="1 .6 .15 1"/>
  <body name="finger" pos="-.1 .015 .02">
    <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
    <geom size=".015" friction="0" rgba=".2 .45 .8 1"/>
  </body>
</worldbody><actuator><position joint="x" kp="1000"/><position joint="y" kp="1000"/></actuator></mujoco>"""
GOAL = np.array([0.2, 0.0])  # m from the start, straight through the block
DT, STEPS, REACH = 0.1, 30, 0.02  # s, and m: how far a servo's target may be from the finger along each axis
METHOD = smoothing.Barrier(smoothing.Geometric(1e-3, 1e-6))  # J
MODELS = {"smoothed contact": contact.Quasistatic(), "and geometry": contact.Quasistatic(smooth_geometry=1.0)}
ARRIVED = 0.005  # m


def servo_targets(state: contact.State, offsets: ArrayLike) -> jax.Array:
    return jnp.asarray(offsets) + state.qpos


def plan(scene: contact.Scene, model: contact.Quasistatic) -> trajopt.Plan:
    """From a guess that goes straight for the goal."""

    def effort(_state: contact.State, offsets: jax.Array, _t: jax.Array) -> jax.Array:
        return 0.01 * jnp.sum((offsets / REACH) ** 2)

    def miss(state: contact.State) -> jax.Array:
        return 1e3 * jnp.sum((state.qpos - GOAL) ** 2)

    dynamics = trajopt.Dynamics.from_scene(scene, DT, model, servo_targets)
    problem = trajopt.Problem(dynamics, scene.initial_state(), effort, miss, -REACH, REACH)
    return trajopt.ilqr(problem, np.tile(GOAL / STEPS, (STEPS, 1)), METHOD, max_iter=60)


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    scene, paths = contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(XML)), {}
    with jax.enable_x64(True):
        for name, model in MODELS.items():
            found = plan(scene, model)
            controls = servo_targets(found.state(np.s_[:-1]), found.inputs)
            paths[name] = path = jax.device_get(contact.rollout(scene, scene.initial_state(), controls, DT, model))
            miss = np.linalg.norm(path.qpos[-1] - GOAL)
            print(f"{name:<16}  ends {1e3 * miss:5.1f} mm from the goal")
        succeeded = report(scene, path, DT, headless, out) and miss < ARRIVED
    if out is not None:
        plot(out / "paths.png", scene, paths)
        print(f"Wrote replay.html and paths.png to {out}")
    return 0 if succeeded else 1


def plot(file: Path, scene: contact.Scene, paths: dict[str, contact.Path]) -> None:
    figure, start = Figure(figsize=(7, 4.5), layout="constrained"), scene.body_pos[1, :2]
    axes = figure.subplots()
    axes.fill(*(np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * scene.get("size", "block")[:2]).T, color="moccasin")
    for name, path in paths.items():
        axes.plot(*(start + np.r_[[[0, 0]], path.qpos]).T, ".-", label=name)
    axes.plot(*(start + GOAL), "k*", label="goal")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.legend()
    figure.savefig(file, dpi=110)
