"""Whole tasks on public robots, loaded as they are."""

import mujoco
import numpy as np
import upkie_description

from robodiff import contact, mpc
from robodiff.robots import wheeled_pendulum


def test_the_robotiq_gripper_lifts_a_box_and_holds_it_without_creep(public_data):
    spec = mujoco.MjSpec.from_file(str(public_data("models") / "robotiq_2f85/2f85.xml"))
    mount, kinds = spec.worldbody.first_body(), mujoco.mjtGeom
    mount.pos, mount.quat = [0, 0, 0.19], [0, 1, 0, 0]
    mount.add_joint(name="lift", type=mujoco.mjtJoint.mjJNT_SLIDE, axis=[0, 0, -1])
    spec.add_actuator(target="lift", trntype=mujoco.mjtTrn.mjTRN_JOINT).set_to_position(kp=2e4, kv=400)
    spec.worldbody.add_geom(type=kinds.mjGEOM_PLANE, size=[0, 0, 1])
    box = spec.worldbody.add_body(name="box", pos=[0, 0, 0.03])
    box.add_freejoint()
    box.add_geom(type=kinds.mjGEOM_BOX, size=[0.02, 0.02, 0.03], mass=0.5)
    scene = contact.Scene.from_mujoco(spec.compile())
    times = scene.structure.timestep * np.arange(round(13 / scene.structure.timestep))
    path = contact.rollout(scene, scene.initial_state(), np.c_[255 * times.clip(0, 1), 0.1 * (times - 1).clip(0, 1)])
    held = np.asarray(path.qpos)[times >= 3, -7:]
    assert not path.status.any() and held[0, 2] > 0.125 and np.ptp(held, axis=0).max() < 1e-6


def test_the_upkie_is_balanced_through_a_shove():
    """The pitch is that of the centre of mass over the axle."""
    wheels, radius, dt = ("left_wheel", "right_wheel"), 0.05, 0.002
    scene = contact.Scene.from_urdf(
        upkie_description.URDF_PATH, floating_base=True, floor=True, actuators="position", kp=200, kv=4
    )
    model, structure = scene.to_mujoco(), scene.structure
    data, driven = mujoco.MjData(model), [structure.actuator_names.index(name) for name in wheels]

    def place(qpos):
        data.qpos = qpos
        mujoco.mj_forward(model, data)
        axle = (data.body("left_wheel_tire").xpos + data.body("right_wheel_tire").xpos) / 2
        forward, _, up = data.subtree_com[1] - axle
        return np.array([axle[0], np.arctan2(forward, up)]), axle

    start = np.array(scene.qpos0)
    start[2] += radius - place(start)[1][2]
    signs = np.sign([data.joint(name).xaxis[1] for name in wheels])
    simulator, controller = contact.Simulator(scene, dt), mpc.Controller(wheeled_pendulum.problem())
    simulator.reset(contact.State(start, np.zeros(structure.nv)))
    last, speed, control, seen = place(start)[0], 0.0, np.zeros(structure.nu), []
    for step in range(4000):
        now = place(simulator.state.qpos)[0]
        seen.append(np.r_[now, (now - last) / dt])
        last, speed = now, speed + dt * controller.step(seen[-1]).u[0]
        # A position servo's damper pulls towards rest, which a lead of kv / kp seconds makes up for.
        angles = simulator.state.qpos[structure.actuator_qpos[driven]]
        control[driven] = angles + signs * speed / radius * (dt + 4 / 200)
        shove = {"torso": [25, 0, 0, 0, 0, 0]} if 1000 <= step < 1050 else None
        assert simulator.step(control, wrenches=shove).status == contact.Status.SOLVED
    pitch, velocity = np.array(seen).T[1:3]
    assert 0.02 < abs(pitch[1000:]).max() < 0.3 and velocity.max() > 0.3
    assert abs(pitch[-1]) < 0.01 and abs(velocity[-1]) < 0.05
