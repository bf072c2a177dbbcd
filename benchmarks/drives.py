"""Public robot models, and one way to drive any of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from robodiff import contact

# Each robot's file in the public models' folder.
ROBOTS = {
    "Go1": "go1/scene.xml",
    "G1": "g1/scene.xml",
    "humanoid": "dm_control/humanoid.xml",
    "half cheetah": "gymnasium/half_cheetah.xml",
    "LEAP hand": "leap_cube/scene.xml",
    "Shadow hand": "shadow_hand/scene_right.xml",
}
STEPS, LONGEST_STEP = 400, 0.005  # s
AMPLITUDE, FREQUENCY = 0.2, 1.5  # Hz


class Drive(NamedTuple):
    """From rest at the first keyframe, or at qpos0, each control swings about its value there with a random phase."""

    model: mujoco.MjModel
    scene: contact.Scene
    qpos: np.ndarray
    held: np.ndarray

    @property
    def start(self) -> contact.State:
        return contact.State(self.qpos, np.zeros(self.model.nv), act=self.scene.initial_state().act)

    def controls(self, seed: int = 0, steps: int = STEPS) -> np.ndarray:
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(self.held))
        times = self.model.opt.timestep * np.arange(steps)[:, None]
        return self.held + AMPLITUDE * np.sin(2 * np.pi * FREQUENCY * times + phases)


def drive_of(model: mujoco.MjModel, ignore: tuple[str, ...] = ()) -> Drive:
    """MuJoCo gets its default solver iterations, whatever the file says."""
    model.opt.timestep = min(model.opt.timestep, LONGEST_STEP)
    model.opt.iterations, model.opt.ls_iterations = 100, 50
    qpos, held = (model.key_qpos[0], model.key_ctrl[0]) if model.nkey else (model.qpos0, np.zeros(model.nu))
    scene = contact.Scene.from_mujoco(model, ignore=ignore)
    return Drive(model, scene, qpos.copy(), held[scene.structure.actuator_id])


def load(folder: Path, robot: str) -> Drive:
    return drive_of(mujoco.MjModel.from_xml_path(str(folder / ROBOTS[robot])))


def whole_models(folder: Path) -> Iterator[tuple[str, mujoco.MjModel]]:
    """The files that MuJoCo loads and in which something moves. The others are fragments."""
    for file in sorted(folder.rglob("*.xml")):
        try:
            model = mujoco.MjModel.from_xml_path(str(file))
        except ValueError:
            continue
        if model.nv:
            yield str(file.relative_to(folder)), model


def crowd(file: Path, count: int, spacing: float = 4.0) -> Drive:
    """Copies of a model's one robot in a row, on its floor. Each may collide with every other."""
    world = mujoco.MjSpec()
    world.option.timestep = mujoco.MjSpec.from_file(str(file)).option.timestep
    world.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], conaffinity=1, condim=3)
    for index in range(count):
        robot = mujoco.MjSpec.from_file(str(file))
        place = world.worldbody.add_frame(pos=[spacing * index, 0, 0])
        place.attach_body(robot.worldbody.first_body(), f"robot{index}/", "")
    return drive_of(world.compile())
