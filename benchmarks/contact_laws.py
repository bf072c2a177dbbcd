"""Checks a step against the laws of contact, with MuJoCo's kinematics, inertia and forces in place of the engine's."""

from collections.abc import Iterator
from typing import NamedTuple

import mujoco
import numpy as np

from benchmarks.drives import Drive
from robodiff import contact
from robodiff.contact.internal import Touches, touches_of

PUSH_OUT = contact.Dynamic().max_push_out


class Verdict(NamedTuple):
    """The worst errors of one step, in m/s or rad/s."""

    status: int
    signorini: float  # no contact closes too fast, pulls, or pushes while it opens
    coulomb: float  # friction is in its cone, and on its rim against the slip if there is any
    momentum: float  # the impulses explain the change of velocity, with those of limits and dry friction in the joints
    overlap: float  # m, the deepest that MuJoCo finds at the start

    @property
    def error(self) -> float:
        return max(self.signorini, self.coulomb, self.momentum)


def verdicts(drive: Drive, controls: np.ndarray, judged_as: contact.Scene | None = None) -> Iterator[Verdict]:
    """Of each step of a `Simulator`, by the laws of the drive's own scene or of another."""
    simulator, judge = contact.Simulator(drive.scene), _Judge(judged_as or drive.scene)
    simulator.reset(drive.start)
    for control in controls:
        before, after = simulator.state, simulator.step(control)
        yield judge(before, control, after, touches_of(simulator))


class _Judge:
    def __init__(self, scene: contact.Scene) -> None:
        self.scene, self.model, self.dt = scene, scene.to_mujoco(), scene.structure.timestep
        self.data = mujoco.MjData(self.model)
        self.friction = dict(zip(map(frozenset, scene.structure.pairs.tolist()), scene.pair_friction(), strict=True))

    def __call__(self, before: contact.State, control: np.ndarray, after: contact.State, touches: Touches) -> Verdict:
        model, data = self.model, self.data
        data.qpos, data.qvel = before.qpos, before.qvel
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_fwdVelocity(model, data)
        mass = np.array([self.times_mass(axis) for axis in np.eye(model.nv)])
        inverse, pushed, signorini, coulomb = np.linalg.inv(mass), np.zeros(model.nv), 0.0, 0.0
        for geoms, points, normal, impulse, distance, is_impact, _ in zip(*touches, strict=True):
            jacobian = self.jacobian(geoms[1], points[1]) - self.jacobian(geoms[0], points[0])
            pushed += impulse @ jacobian
            # Impulses are measured by the change of speed that they make.
            velocity, effect = jacobian @ after.qvel, impulse * np.trace(jacobian @ inverse @ jacobian.T) / 3
            opening = velocity @ normal + (0 if is_impact else max(distance / self.dt, -PUSH_OUT))
            signorini = max(signorini, abs(min(effect @ normal, opening)))
            slip, drag = (vector - (vector @ normal) * normal for vector in (velocity, effect))
            trial, most = drag - slip, self.friction[frozenset(geoms.tolist())] * max(effect @ normal, 0)
            coulomb = max(coulomb, np.linalg.norm(drag - trial * min(1, most / (np.linalg.norm(trial) + 1e-300))))

        unexplained = mass @ (after.qvel - before.qvel) - pushed - self.dt * self.joint_forces(control, after.qvel)
        momentum = self.joint_error(unexplained, after.qvel, np.diagonal(inverse))
        return Verdict(int(after.status), signorini, coulomb, momentum, max(0, -data.contact.dist.min(initial=0)))

    def times_mass(self, vector: np.ndarray) -> np.ndarray:
        product = np.empty_like(vector)
        mujoco.mj_mulM(self.model, self.data, product, vector)
        return product

    def jacobian(self, geom: int, point: np.ndarray) -> np.ndarray:
        result = np.empty((3, self.model.nv))
        mujoco.mj_jac(self.model, self.data, result, None, point, self.model.geom_bodyid[geom])
        return result

    def joint_forces(self, control: np.ndarray, qvel: np.ndarray) -> np.ndarray:
        """Springs, dampers and servos act as they would at the end of the step."""
        scene, structure, data = self.scene, self.scene.structure, self.data
        resistance = scene.dof_damping + self.dt * scene.jnt_stiffness[structure.dof_jntid]
        forces = data.qfrc_spring - data.qfrc_bias - resistance * qvel
        speed = scene.actuator_gear * qvel[structure.actuator_dof]
        length = scene.actuator_gear * data.qpos[structure.actuator_qpos] + self.dt * speed
        drive = scene.actuator_gain * np.clip(control, *scene.actuator_ctrlrange.T)
        drive = np.clip(drive - scene.actuator_kp * length - scene.actuator_kv * speed, *scene.actuator_forcerange.T)
        np.add.at(forces, structure.actuator_dof, scene.actuator_gear * drive)
        return forces

    def joint_error(self, unexplained: np.ndarray, qvel: np.ndarray, mobility: np.ndarray) -> float:
        """What is left must be a limit's impulse or dry friction's. The spin of a free or ball joint is not judged."""
        model, worst = self.model, 0.0
        for dof, joint in enumerate(model.dof_jntid):
            if model.jnt_type[joint] <= 1 and dof - model.jnt_dofadr[joint] >= 3 * (model.jnt_type[joint] == 0):
                continue
            low, high = -np.inf, np.inf
            if model.jnt_limited[joint]:
                gaps = (self.data.qpos[model.jnt_qposadr[joint]] - model.jnt_range[joint]) * [1, -1]
                low, high = np.maximum(gaps / self.dt, -PUSH_OUT) * [-1, 1]
            free, grip = (
                qvel[dof] - mobility[dof] * unexplained[dof],
                mobility[dof] * self.dt * model.dof_frictionloss[dof],
            )
            worst = max(worst, abs(qvel[dof] - np.clip(free - np.clip(free, -grip, grip), low, high)))
        return worst
