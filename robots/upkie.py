"""The Upkie wheeled biped, simulated by MuJoCo."""

import math
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np
import upkie_description
from numpy.typing import ArrayLike

__all__ = ["Upkie"]

_TIMESTEP = 0.0005  # s
_LEG_JOINTS = ("left_hip", "left_knee", "right_hip", "right_knee")
_WHEEL_JOINTS = ("left_wheel", "right_wheel")
_LEG_STIFFNESS = 200.0  # N m / rad
_LEG_DAMPING = 4.0  # N m s / rad
_WHEEL_GAIN = 0.3  # N m s / rad
_HIDDEN_GROUP = 3  # viewers draw geom groups 0 to 2


class Upkie:
    """An Upkie that stands on a flat floor, with straight legs, and drives along the world's x axis (z is up).

    The base floats, and only friction at the tyres moves it. Position servos hold the hips and knees, velocity servos
    drive the wheels, and each is limited to the torque that the URDF gives its joint. The robot starts at rest with its
    centre of mass above the axle, and falls unless something balances it.

    Attributes:
        model: The MuJoCo model.
        data: Its current state. Body poses are up to date after every `advance`.
    """

    def __init__(self) -> None:
        self.model = _build_model()
        self.data = mujoco.MjData(self.model)
        self._base = self.model.body("base").id
        self._torso = self.model.body("torso").id
        self._tyres = [self.model.body(f"{side}_wheel_tire").id for side in ("left", "right")]
        self._wheel_servos = [self.model.actuator(name).id for name in _WHEEL_JOINTS]
        self._wheel_dofs = [self.model.joint(name).dofadr[0] for name in _WHEEL_JOINTS]
        tread = (self.model.geom_bodyid == self._tyres[0]) & (self.model.geom_contype != 0)
        self._radius = self.model.geom_size[tread, 0].item()
        self.reset()

    def reset(self) -> None:
        """Stand at rest at the origin. The time goes on."""
        self._acceleration = 0.0
        self._target_velocity = 0.0
        self._shove_steps = 0
        now = self.data.time
        mujoco.mj_resetData(self.model, self.data)
        self.data.time = now
        mujoco.mj_forward(self.model, self.data)
        # The two motors face each other, so the same joint velocity rolls them opposite ways.
        self._wheel_signs = np.sign([self.data.joint(name).xaxis[1] for name in _WHEEL_JOINTS])
        # The battery sits behind the axle, so the torso leans a little when the robot is in balance.
        forward, _, up = self.data.subtree_com[self._base] - self._axle()
        lean = -math.atan2(forward, up)
        self.data.qpos[3:7] = math.cos(lean / 2), 0.0, math.sin(lean / 2), 0.0
        mujoco.mj_forward(self.model, self.data)
        self.data.qpos[:3] += np.array([0.0, 0.0, self._radius]) - self._axle()
        mujoco.mj_forward(self.model, self.data)

    def observe(self) -> np.ndarray:
        """Return [position (m), pitch (rad), velocity (m/s), pitch rate (rad/s)], shape (4,), free of noise.

        Position and velocity are those of the middle of the axle, along the world's x axis. Pitch is the angle from the
        vertical to the line from the axle to the centre of mass, positive when the robot leans forward.
        """
        # The torso's own pitch would do for a rigid robot, but feeding it back makes the legs ring on their servos.
        mujoco.mj_subtreeVel(self.model, self.data)
        axle = self._axle()
        twists = np.empty((2, 6))
        for tyre, twist in zip(self._tyres, twists, strict=True):
            mujoco.mj_objectVelocity(self.model, self.data, mujoco.mjtObj.mjOBJ_XBODY, tyre, twist, 0)
        axle_velocity = twists[:, 3:].mean(axis=0)
        x, _, z = self.data.subtree_com[self._base] - axle
        dx, _, dz = self.data.subtree_linvel[self._base] - axle_velocity
        return np.array([axle[0], math.atan2(x, z), axle_velocity[0], (z * dx - x * dz) / (x * x + z * z)])

    def command(self, acceleration: float) -> None:
        """Ask for a forward acceleration of the axle (m/s²), held until the next command.

        It is integrated into a target speed for the wheel servos, which follow as far as torque and grip allow. As on
        the real robot, they measure that speed against the legs, not the ground.
        """
        if not math.isfinite(acceleration):
            raise ValueError(f"acceleration must be finite, got {acceleration}")
        self._acceleration = float(acceleration)

    def shove(self, force: ArrayLike, duration: float) -> None:
        """Push the torso's centre of mass with `force` (shape (3,), N, world frame) for the next `duration` seconds."""
        force = np.asarray(force, dtype=float)
        if force.shape != (3,) or not np.isfinite(force).all():
            raise ValueError(f"force must be three finite numbers, got {force}")
        self._shove_steps = _count_steps(duration)
        self.data.xfrc_applied[self._torso, :3] = force

    def advance(self, duration: float) -> None:
        """Simulate for `duration` seconds, a whole number of the 0.5 ms physics steps."""
        for _ in range(_count_steps(duration)):
            self._drive_wheels()
            # In this order the halves of a step leave poses and velocities that belong to the new state.
            mujoco.mj_step2(self.model, self.data)
            mujoco.mj_step1(self.model, self.data)
            if self._shove_steps:
                self._shove_steps -= 1
                if not self._shove_steps:
                    self.data.xfrc_applied[self._torso] = 0.0

    def pendulum_length(self) -> float:
        """Return the length (m) of the point-mass pendulum that topples as fast as this robot does about its axle."""
        mass = self.model.body_mass
        offset = (self.data.xipos - self._axle())[:, [0, 2]]
        pitch_axis = self.data.ximat[:, 3:6]  # the world's y axis in each body's principal frame
        inertia = np.sum(self.model.body_inertia * pitch_axis**2) + mass @ np.sum(offset**2, axis=1)
        return float(inertia / np.linalg.norm(mass @ offset))

    def _axle(self) -> np.ndarray:
        return self.data.xpos[self._tyres].mean(axis=0)

    def _drive_wheels(self) -> None:
        rolling = self._radius * np.mean(self._wheel_signs * self.data.qvel[self._wheel_dofs])
        # Beyond this lead the servos are saturated, and a target that ran further ahead would only wind up.
        lead = self._radius * self.model.actuator_forcerange[self._wheel_servos[0], 1] / _WHEEL_GAIN
        target = self._target_velocity + self._acceleration * _TIMESTEP
        self._target_velocity = min(max(target, rolling - lead), rolling + lead)
        self.data.ctrl[self._wheel_servos] = self._wheel_signs * self._target_velocity / self._radius


def _count_steps(duration: float) -> int:
    steps = round(duration / _TIMESTEP) if math.isfinite(duration) else 0
    if steps < 1 or not math.isclose(steps * _TIMESTEP, duration, rel_tol=1e-6):
        raise ValueError(f"duration must be a positive multiple of {_TIMESTEP} s, got {duration}")
    return steps


def _read_urdf() -> str:
    """Return the packaged URDF in a form that MuJoCo accepts."""
    robot = ElementTree.parse(upkie_description.URDF_PATH).getroot()
    for mesh in robot.iter("mesh"):
        relative = mesh.attrib["filename"].removeprefix("package://upkie_description/")
        mesh.set("filename", str(Path(upkie_description.PATH, relative)))
    # Links that only mark a frame are drawn as boxes of size zero, which MuJoCo refuses.
    for link in robot.iter("link"):
        for visual in link.findall("visual"):
            if visual.find("geometry/box[@size='0 0 0']") is not None:
                link.remove(visual)
    options = {"discardvisual": "false", "fusestatic": "false", "strippath": "false", "boundinertia": "1e-9"}
    ElementTree.SubElement(ElementTree.SubElement(robot, "mujoco"), "compiler", options)
    return ElementTree.tostring(robot, encoding="unicode")


def _build_model() -> mujoco.MjModel:
    spec = mujoco.MjSpec.from_string(_read_urdf())
    spec.option.timestep = _TIMESTEP
    # An implicit integrator would allow longer steps, but the contact solver does not see the damping that it adds to
    # the wheels, so the tyres would slip whenever they accelerate.
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_EULER
    spec.option.cone = mujoco.mjtCone.mjCONE_ELLIPTIC
    spec.body("base").add_freejoint()
    for geom in spec.geoms:
        if geom.contype:
            # The collision shapes of neighbouring links overlap, so they meet the floor but not each other.
            geom.conaffinity = 0
            geom.group = _HIDDEN_GROUP
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], rgba=[0.8, 0.82, 0.85, 1])
    for joint in _LEG_JOINTS:
        _add_servo(spec, joint, gain=_LEG_STIFFNESS, bias=(0.0, -_LEG_STIFFNESS, -_LEG_DAMPING))
    for joint in _WHEEL_JOINTS:
        _add_servo(spec, joint, gain=_WHEEL_GAIN, bias=(0.0, 0.0, -_WHEEL_GAIN))
    return spec.compile()


def _add_servo(spec: mujoco.MjSpec, joint: str, gain: float, bias: tuple[float, float, float]) -> None:
    """Add a servo whose torque is gain * target + bias . (1, angle, speed), within the joint's effort limit."""
    servo = spec.add_actuator(name=joint, target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
    servo.biastype = mujoco.mjtBias.mjBIAS_AFFINE
    servo.gainprm[0] = gain
    servo.biasprm[:3] = bias
    servo.forcerange = spec.joint(joint).actfrcrange
