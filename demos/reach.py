"""Reach for poses with a seven-joint arm, by differential inverse kinematics within joint and speed limits."""

import itertools
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import mujoco
import numpy as np

from robodiff import qp, viz
from robodiff.robots import arm

PERIOD = 0.005  # s, for control at 200 Hz
TIME_PER_TARGET = 2.5  # s
GAIN = 6.0  # 1/s, the rate at which the tool's error should decay
TURN_WEIGHT = 0.3  # m/rad
DAMPING = 1e-4  # m²/rad²
ERROR_DAMPING = 0.2  # 1/rad²; damping that grows with the error calms an arm that stretches for a target out of reach
BRAKING = 20.0  # 1/s: a joint's speed towards a limit is at most this times its distance from it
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


class Sample(NamedTuple):
    """One control step."""

    time: float  # s
    target: int  # an index into TARGETS
    q: np.ndarray  # (7,), rad
    v: np.ndarray  # (7,), rad/s
    travel: np.ndarray  # (7,), q from -1 at its lower limit to 1 at its upper
    pace: np.ndarray  # (7,), v over its limit
    distance: float  # m, from the target
    angle: float  # rad, from the target
    status: qp.Status


def simulate() -> Iterator[Sample]:
    """Solve for the joint speeds, yield the step, and move at those speeds. It stops early if a solve fails."""
    import pinocchio as pin

    model = pin.buildModelFromUrdf(str(arm.URDF))
    data, tool, q = model.createData(), model.getFrameId(arm.TOOL), np.array(arm.HOME)
    lower, upper, fastest = model.lowerPositionLimit, model.upperPositionLimit, model.velocityLimit
    weights = np.repeat([1.0, TURN_WEIGHT], 3)
    workspace = qp.Workspace(qp.Problem(np.eye(model.nv), np.zeros(model.nv), lb=-fastest, ub=fastest), tol=1e-9)
    for tick, index in enumerate(np.repeat(range(len(TARGETS)), round(TIME_PER_TARGET / PERIOD))):
        target = TARGETS[index]
        jacobian = weights[:, None] * pin.computeFrameJacobian(model, data, q, tool, pin.LOCAL_WORLD_ALIGNED)
        pose = pin.updateFramePlacement(model, data, tool)
        offset = target.position - pose.translation
        turn = pin.log3(pin.rpy.rpyToMatrix(np.radians(target.roll_pitch_yaw)) @ pose.rotation.T)
        error = weights * np.append(offset, turn)

        # Minimise |jacobian v - GAIN error|² + damping |v|².
        workspace.update(
            Q=jacobian.T @ jacobian + (DAMPING + ERROR_DAMPING * error @ error) * np.eye(model.nv),
            q=-GAIN * jacobian.T @ error,
            lb=np.maximum(-fastest, BRAKING * (lower - q)),
            ub=np.minimum(fastest, BRAKING * (upper - q)),
        )
        solution = workspace.solve()

        v, status, travel = (
            np.asarray(solution.x),
            qp.Status(solution.status),
            (2 * q - lower - upper) / (upper - lower),
        )
        distance, angle = np.linalg.norm([offset, turn], axis=1)
        yield Sample(tick * PERIOD, index, q, v, travel, v / fastest, distance, angle, status)
        if status != qp.Status.SOLVED:
            return
        q = q + PERIOD * v


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and a plot to `out` if it is given."""
    if find_spec("pinocchio") is None:
        print("This demo needs Pinocchio: pip install pin", file=sys.stderr)
        return 1
    scene = arm.spec()
    marker = scene.worldbody.add_body(name="target", mocap=True, pos=TARGETS[0].position)
    marker.add_geom(size=[0.07, 0, 0], rgba=[1, 0.5, 0.05, 0.4])
    marker.add_geom(type=mujoco.mjtGeom.mjGEOM_CAPSULE, size=[0.008, 0.06, 0], pos=[0, 0, 0.06], rgba=[1, 0.5, 0.05, 1])
    model = scene.compile()
    data, samples = mujoco.MjData(model), []
    with viz.Player(model, live=not headless, save=out and out / "replay.html") as player:
        for sample in simulate():
            samples.append(sample)
            target = TARGETS[sample.target]
            data.time, data.qpos, data.mocap_pos = sample.time, sample.q, target.position
            mujoco.mju_euler2Quat(data.mocap_quat[0], np.radians(target.roll_pitch_yaw), "XYZ")
            mujoco.mj_kinematics(model, data)
            binding = "".join(f"  {name}" for name, binds in at_limits(sample).items() if binds)
            player.show(data, f"target {sample.target + 1}  {1e3 * sample.distance:.0f} mm away{binding}")
    succeeded = summarize(samples)
    if out is not None:
        plot(samples, [model.joint(i).name for i in range(model.njnt)], out)
        print(f"Wrote replay.html and joints.png to {out}")
    return 0 if succeeded else 1


def at_limits(sample: Sample) -> dict[str, bool]:
    return {"at a speed limit": max(abs(sample.pace)) > 0.999, "at a joint limit": max(abs(sample.travel)) > 0.999}


def summarize(samples: list[Sample]) -> bool:
    """Print what was measured, and return whether every solve succeeded and every reachable target was reached."""
    succeeded = samples[-1].status == qp.Status.SOLVED
    if not succeeded:
        print(f"The solve FAILED at {samples[-1].time:.3f} s, with {samples[-1].status.name}")
    for index, (*_, last) in itertools.groupby(samples, lambda sample: sample.target):
        reached = last.distance < POSITION_TOLERANCE and last.angle < ANGLE_TOLERANCE
        outcome = "reached" if reached else "MISSED" if TARGETS[index].reachable else "out of reach"
        print(f"Target {index + 1}  {outcome:12}  {1e3 * last.distance:7.3f} mm and {last.angle:.4f} rad away")
        succeeded &= outcome != "MISSED"
    for name in at_limits(samples[0]):
        print(f"  {name} in {sum(at_limits(sample)[name] for sample in samples)} of {len(samples)} steps")
    return succeeded


def plot(samples: list[Sample], joints: list[str], out: Path) -> None:
    """Write the tool's error, and each joint's angle and speed against its limits."""
    time, _, _, _, travel, pace, distance, angle, _ = map(np.array, zip(*samples, strict=True))
    panels = [
        viz.Panel("error", {"position (m)": distance, "orientation (rad)": angle}, log=True),
        viz.Panel("angle / limit", dict(zip(joints, travel.T, strict=True)), limits=[-1, 1]),
        viz.Panel("speed / limit", dict(zip(joints, pace.T, strict=True)), limits=[-1, 1]),
    ]
    shaded = {name: [at_limits(sample)[name] for sample in samples] for name in at_limits(samples[0])}
    viz.save_plot(out / "joints.png", time, panels, shaded=shaded)
