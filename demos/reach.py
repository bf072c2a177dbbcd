"""Reach round a pillar by differential inverse kinematics, for a target that you can move."""

import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from robodiff import Pose, contact, ik, qp, viz
from robodiff.robots import arm

PERIOD = 0.005  # s, for control at 200 Hz
TIME_PER_TARGET = 2.5  # s
GAIN = 0.04  # of the tool's error, in each step
SPEEDS = np.array([2, 2, 2, 2, 2.5, 2.5, 3])  # rad/s, as in the arm's URDF
MARGIN = 0.01  # m
PILLAR, PILLAR_SIZE = (0.5, -0.2, 0.14), (0.06, 0.14, 0)  # m: its centre, and its radius and half-height
POSITION_TOLERANCE, ANGLE_TOLERANCE = 1e-3, 1e-2  # m, rad


class Target(NamedTuple):
    """A pose for the tool, in the world frame."""

    position: tuple[float, float, float]  # m
    roll_pitch_yaw: tuple[float, float, float]  # degrees; the tool points up at zero
    reachable: bool = True


TARGETS = (
    Target((0.35, -0.45, 0.15), (0, 180, 0)),
    Target((0.25, 0.5, 0.7), (0, 90, 90)),
    Target((0.3, 0.0, 0.3), (0, 180, 0)),
    Target((1.05, -0.2, 0.6), (0, 90, 0), reachable=False),
    Target((0.5, 0.0, 0.3), (0, 180, 0)),
)


def world() -> mujoco.MjModel:
    """The arm, the pillar, and a marker that collides with nothing."""
    spec, kinds = arm.spec(), mujoco.mjtGeom
    spec.worldbody.add_geom(
        name="pillar", type=kinds.mjGEOM_CYLINDER, pos=PILLAR, size=PILLAR_SIZE, rgba=[0.7, 0.25, 0.2, 1]
    )
    marker, ghost = spec.worldbody.add_body(name="target", mocap=True), {"contype": 0, "conaffinity": 0}
    marker.add_geom(size=[0.07, 0, 0], rgba=[1, 0.5, 0.05, 0.4], **ghost)
    marker.add_geom(type=kinds.mjGEOM_CAPSULE, size=[0.008, 0.06, 0], pos=[0, 0, 0.06], rgba=[1, 0.5, 0.05, 1], **ghost)
    return spec.compile()


class Remote:
    """The sliders on the page. The target follows its script until someone moves it."""

    def __init__(self) -> None:
        self.controls = [viz.Slider(f"{axis} (m)", np.linspace(-1.1, 1.1, 221), 0.0) for axis in "xyz"]
        self.controls += [
            viz.Slider(f"{turn} (deg)", np.linspace(-180, 180, 73), 0.0) for turn in ("roll", "pitch", "yaw")
        ]

    @property
    def is_used(self) -> bool:
        return any(slider.moved for slider in self.controls)

    def pose(self, scripted: Target) -> Pose:
        for slider, value in zip(self.controls, (*scripted.position, *scripted.roll_pitch_yaw), strict=True):
            slider.suggest(slider.value if self.is_used else value)
        position, angles = np.reshape([slider.value for slider in self.controls], (2, 3))
        return Pose(position, Rotation.from_euler("xyz", angles, degrees=True).as_quat()[[3, 0, 1, 2]])


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in the browser unless `headless`, for as long as the page is open. Write a replay and a plot to `out`."""
    model, remote, home = world(), Remote(), np.array(arm.HOME)
    scene, data = contact.Scene.from_mujoco(model), mujoco.MjData(model)
    solver = ik.Solver(
        ik.Problem(scene, [ik.Frame(arm.TOOL), ik.Posture()], PERIOD, max_speed=SPEEDS, margin=MARGIN, gain=GAIN)
    )
    data.qpos = home

    def advance(target: Target) -> ik.Step:
        pose = remote.pose(target)
        step = solver.step(data.qpos, [pose, home])
        data.time, data.qpos, data.mocap_pos, data.mocap_quat = (
            data.time + PERIOD,
            step.qpos,
            pose.position,
            pose.quaternion,
        )
        mujoco.mj_kinematics(model, data)
        player.show(data, f"{1e3 * step.errors[0, 0]:.0f} mm from the target  {qp.Status(step.status).name}")
        return step

    with viz.Player(model, live=not headless, save=out and out / "replay.html", controls=remote.controls) as player:
        legs = [[advance(target) for _ in range(round(TIME_PER_TARGET / PERIOD))] for target in TARGETS]
        succeeded = report(scene, legs, remote.is_used, out)
        for target in player.while_watched(TARGETS[-1]):
            advance(target)
    return 0 if succeeded else 1


def report(scene: contact.Scene, legs: list[list[ik.Step]], was_steered: bool, out: Path | None) -> bool:
    """Print and plot what was measured. True if every step was solved, and every reachable target was reached."""
    qpos, qvel, status, errors = map(np.array, zip(*itertools.chain(*legs), strict=True))
    succeeded = status.max() <= qp.Status.RECOVERED
    if not succeeded:
        print(f"A step FAILED with {qp.Status(status.max()).name}")
    for index, (target, leg) in enumerate(zip(TARGETS, legs, strict=True) if not was_steered else ()):
        distance, angle = leg[-1].errors[0]
        reached = distance < POSITION_TOLERANCE and angle < ANGLE_TOLERANCE
        outcome = "reached" if reached else "MISSED" if target.reachable else "out of reach"
        print(f"Target {index + 1}  {outcome:12}  {1e3 * distance:7.3f} mm and {angle:.4f} rad away")
        succeeded &= outcome != "MISSED"
    pairs = [pair for pair in scene.structure.pairs if scene.structure.geom_names.index("pillar") in pair]
    gaps = jax.vmap(lambda own: contact.clearance(scene, own, pairs).distance.min())(qpos)
    print(f"  least clearance from the pillar  {1e3 * gaps.min():.1f} mm", flush=True)
    if out is not None:
        (low, high), joints = np.transpose(scene.jnt_range), scene.structure.joint_names
        panels = [
            viz.Panel("error", {"position (m)": errors[:, 0, 0], "orientation (rad)": errors[:, 0, 1]}, log=True),
            viz.Panel("clearance (m)", {"from the pillar": gaps}, limits=[MARGIN]),
            viz.Panel(
                "angle / limit",
                dict(zip(joints, ((2 * qpos - low - high) / (high - low)).T, strict=True)),
                limits=[-1, 1],
            ),
            viz.Panel("speed / limit", dict(zip(joints, (qvel / SPEEDS).T, strict=True)), limits=[-1, 1]),
        ]
        viz.save_plot(out / "joints.png", PERIOD * np.arange(len(qpos)), panels)
        print(f"Wrote replay.html and joints.png to {out}")
    return bool(succeeded)
