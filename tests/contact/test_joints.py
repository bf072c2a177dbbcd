"""Actuators, limits and dry friction, and motion without contact beside MuJoCo."""

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from robodiff import contact, rigid
from tests.contact.scenes import G, run, scene

ARM = """<body><joint name="a" axis="0 1 0" damping=".05" armature=".01" frictionloss=".3" range="-80 80"/>
  <geom type="capsule" fromto="0 0 0 0 0 -.5" size=".02" mass="1"/>
  <body pos="0 0 -.5"><joint name="b" type="slide" axis="1 0 1" stiffness="40" frictionloss="1"/>
  <geom size=".05" mass=".5"/></body></body>"""
ACTUATORS = """<actuator><motor name="motor" joint="a" gear="2" ctrlrange="-5 5"/>
  <position name="servo" joint="b" kp="200" kv="3" forcerange="-6 9"/></actuator>"""


def arm():
    return scene(ARM, ACTUATORS)


def test_free_motion_converges_to_mujoco():
    world = arm().set(dry_friction={"a": 0.0, "b": 0.0})
    controls = np.c_[6 * np.sin(np.linspace(0, 9, 3000)), 0.1 * np.cos(np.linspace(0, 7, 3000))]
    path, model = run(world, dt=5e-5, controls=controls), world.to_mujoco()
    model.opt.timestep, data, saturated = 5e-5, mujoco.MjData(model), set()
    for data.ctrl[:] in controls:
        mujoco.mj_step(model, data)
        saturated |= {-6, 9} & {data.actuator_force[1]}
    assert saturated == {-6, 9}
    assert_allclose(path.qpos[-1], data.qpos, atol=2e-4)
    assert_allclose(path.qvel[-1], data.qvel, atol=3e-3)


def test_dry_friction_solves_the_box_constrained_qp_of_the_thesis():
    world, rng, stuck = (
        arm().set(damping={"a": 0.0}, stiffness={"b": 0.0}, kp={"servo": 0.0}, kv={"servo": 0.0}),
        np.random.default_rng(0),
        0,
    )
    model = world.to_mujoco()
    model.dof_frictionloss[:], data = 0, mujoco.MjData(model)
    for _ in range(40):
        data.qpos, data.qvel, data.ctrl = 0.2 * rng.normal(size=2), 0.03 * rng.normal(size=2), 0.5 * rng.normal(size=2)
        mujoco.mj_forward(model, data)
        mass, free = rigid.mass_matrix(world, rigid.kinematics(world, data.qpos)), data.qvel + 0.01 * data.qacc
        root, bound = np.linalg.cholesky(np.linalg.inv(mass)).T, 0.01 * np.array([0.3, 1])
        impulse = optimize.lsq_linear(root, -np.linalg.solve(root.T, free), (-bound, bound), "bvls", tol=1e-14).x
        state = contact.step(world, contact.State(data.qpos, data.qvel), data.ctrl, 0.01)
        assert_allclose(state.qvel, free + np.linalg.solve(mass, impulse), atol=1e-9)
        assert state.status == contact.Status.SOLVED
        stuck += np.any(abs(state.qvel) < 1e-12)
    assert 3 < stuck < 37


def test_a_joint_sticks_below_its_breakaway_torque_and_stops_at_its_limit():
    world = arm().set(dry_friction={"b": 100.0})
    assert abs(run(world, controls=np.tile([0.149, 0], (3000, 1))).qpos).max() < 1e-10
    assert run(world, controls=np.tile([0.151, 0], (3000, 1))).qpos[-1, 0] > 1e-4
    path = run(world, controls=np.tile([50.0, 0], (3000, 1)))
    assert path.qpos[:, 0].max() == pytest.approx(np.radians(80), abs=1e-9) == path.qpos[-1, 0]


def test_the_gradient_of_a_swing_in_its_dry_friction_matches_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def angle(friction):
        world = arm().set(dry_friction={"a": friction})
        return contact.rollout(world, contact.State([1.0, 0], [0, 0]), 200, 0.005).qpos[-1, 0]

    slope = angle(0.3)[1]
    assert abs(slope) > 0.01
    assert_allclose(slope, (angle(0.3 + 1e-6)[0] - angle(0.3 - 1e-6)[0]) / 2e-6, rtol=1e-5)


def test_a_ball_joint_keeps_to_its_cone():
    world = scene('<body><joint type="ball" range="0 30"/><geom pos="0 0 .5" size=".05"/></body>')
    path = run(world.set(gravity=[1, 2, -G]))
    assert 2 * np.arccos(path.qpos[:, 0]).max() == pytest.approx(np.radians(30), abs=1e-6)
