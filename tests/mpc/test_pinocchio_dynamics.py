import sys
from importlib import metadata

import mujoco
import numpy as np
import pinocchio as pin
import pytest
from numpy.testing import assert_allclose

from robodiff import mpc
from robodiff.robots import arm

PENDULUM = """<robot name="pendulum"><link name="base"/>
<link name="bob"><inertial><origin xyz="0 0 -0.5"/><mass value="2"/>
<inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="pivot" type="continuous"><parent link="base"/><child link="bob"/><axis xyz="0 1 0"/>
<dynamics damping="0.3"/></joint></robot>"""


def example(path, *root):
    folder = metadata.distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots")
    return pin.buildModelFromUrdf(str(folder / path), *root)


MODELS = {
    "hinges and slides": lambda: example("panda_description/urdf/panda.urdf"),
    "continuous": lambda: example("kinova_description/robots/kinova.urdf"),
    "floating": lambda: example("solo_description/robots/solo12.urdf", pin.JointModelFreeFlyer()),
    "planar": lambda: pin.buildModelFromUrdf(str(arm.URDF), pin.JointModelPlanar()),
}


def differences(f, point, step=1e-5):
    return np.column_stack([f(point + e) - f(point - e) for e in step * np.eye(len(point))]) / (2 * step)


def test_an_upright_pendulum_on_a_continuous_joint():
    robot = mpc.PinocchioDynamics(pin.buildModelFromXML(PENDULUM))
    A, B, c = robot.linearize([np.pi, 0], dt=0.1)
    expected = mpc.discretize([[0, 1], [9.81 / 0.5, -0.3 / 0.5]], [0, 1 / 0.5], 0.1)
    assert_allclose(np.hstack([A, B]), np.hstack(expected), atol=1e-12)
    assert_allclose(A @ [np.pi, 0] + c, [np.pi, 0], atol=1e-12)
    assert_allclose(robot.holding_torque([0.4, 2]), [9.81 * np.sin(0.4) + 0.6])
    q = [np.cos(3.3), np.sin(3.3)]
    assert_allclose(robot.state(q, 1), [3.3 - 2 * np.pi, 1])
    assert_allclose(robot.state(q, near=[3 * np.pi, 0]), [3.3 + 2 * np.pi, 0])
    assert all(np.isinf(limit).all() for limit in robot.limits.values())


@pytest.mark.parametrize("distance", [0.0, 1.0])
@pytest.mark.parametrize("name", MODELS)
def test_against_finite_differences_of_the_motion(name, distance):
    model, rng, dt = MODELS[name](), np.random.default_rng(0), 0.01
    data, nv = model.createData(), model.nv
    origin = pin.integrate(model, pin.neutral(model), rng.normal(size=nv))
    robot = mpc.PinocchioDynamics(model, origin=origin)
    x = np.append(distance * rng.uniform(-1, 1, nv), rng.normal(size=nv))
    u = robot.holding_torque(x) + rng.normal(0, 0.01, len(robot.limits["u_max"]))
    assert len(u) == nv - {"floating": 6, "planar": 3}.get(name, 0)
    assert_allclose(robot.state(robot.configuration(x), x[nv:]), x, atol=1e-12)

    def rate(point):
        x, u = np.split(point, [2 * nv])
        q, v = robot.configuration(x), x[nv:]
        moved = [robot.state(pin.integrate(model, q, t * v))[:nv] for t in (-0.02, -0.01, 0.01, 0.02)]
        torque = np.append(np.zeros(nv - len(u)), u) - model.damping * v
        return np.append(np.dot([1, -8, 8, -1], moved) / 0.12, pin.aba(model, data, q, v, torque))

    point = np.append(x, u)
    by_x, by_u = np.hsplit(differences(rate, point), [2 * nv])
    A, B = mpc.discretize(by_x, np.column_stack([by_u, rate(point) - by_x @ x - by_u @ u]), dt)
    assert_allclose(np.column_stack(robot.linearize(x, u, dt=dt)), np.hstack([A, B]), atol=1e-7, rtol=1e-7)


def test_an_underactuated_arm_against_mujoco():
    model = arm.spec().compile()
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    data, driven = mujoco.MjData(model), [3, 1]
    robot = mpc.PinocchioDynamics(arm.URDF, actuated=["elbow", "shoulder_lift"])
    x = robot.state(arm.HOME, np.linspace(-0.5, 0.5, 7))
    point = np.append(x, robot.holding_torque(x))

    def advance(point):
        data.qpos, data.qvel, data.ctrl[driven] = np.split(point, [7, 14])
        mujoco.mj_step(model, data, 10)
        return np.append(data.qpos, data.qvel)

    # The Jacobians change over a step, which leaves an error of second order. A wrong term would leave one of first.
    for dt in (1e-3, 1e-4, 1e-5):
        model.opt.timestep = dt / 10
        A, B, c = robot.linearize(x, dt=dt)
        assert_allclose(np.hstack([A, B]), differences(advance, point), atol=1e3 * dt**2, rtol=0)
        assert_allclose(np.hstack([A, B]) @ point + c, advance(point), atol=10 * dt**2, rtol=0)


def test_the_holding_torque_makes_each_point_of_a_trajectory_an_equilibrium():
    robot = mpc.PinocchioDynamics(arm.URDF)
    states = np.hstack([np.random.default_rng(0).normal(size=(3, 7)), np.zeros((3, 7))])
    for x, A, B, c in zip(states, *robot.linearize(states, dt=0.02), strict=True):
        assert_allclose(A @ x + B @ robot.holding_torque(x) + c, x, atol=1e-12)


def test_a_controller_on_the_model_brings_the_simulated_arm_to_its_goal():
    robot, model = mpc.PinocchioDynamics(arm.URDF), arm.spec().compile()
    data, goal = mujoco.MjData(model), robot.state(np.add(arm.HOME, [0.3, -0.3] * 3 + [1]))
    data.qpos = arm.HOME
    A, B, c = robot.linearize(goal, dt=0.01)
    controller = mpc.Controller(mpc.Problem(A, B, np.repeat([1e3, 10], 7), 0.01, 10, "lqr", c=c, **robot.limits))
    plant = mpc.MujocoPlant(model, data, 0.01)
    for _ in range(200):
        plant.write(controller.step(plant.read().x, goal, robot.holding_torque(goal)).u)
    assert_allclose(plant.read().x, goal, atol=1e-5)


def test_names_and_limits_are_the_urdfs():
    robot, model = mpc.PinocchioDynamics(arm.URDF), arm.spec().compile()
    assert robot.state_names[3::7] == ("elbow", "elbow.speed")
    assert_allclose(np.column_stack([robot.limits["x_min"], robot.limits["x_max"]])[:7], model.jnt_range)
    assert_allclose(np.column_stack([robot.limits["u_min"], robot.limits["u_max"]]), model.jnt_actfrcrange)
    assert robot.limits["x_max"][-1] == 3


def test_mistakes_are_named(monkeypatch):
    robot = mpc.PinocchioDynamics(pin.buildModelFromXML(PENDULUM))
    massless = mpc.PinocchioDynamics(pin.buildModelFromXML(PENDULUM.replace('value="2"', 'value="0"')))
    for message, mistake in {
        "no joint named 'knee'.*shoulder_pan, shoulder_lift": lambda: mpc.PinocchioDynamics(arm.URDF, ["knee"]),
        "once each": lambda: mpc.PinocchioDynamics(arm.URDF, ["elbow", "elbow"]),
        "mimic": lambda: mpc.PinocchioDynamics(example("panda_description/urdf/panda.urdf", True)),
        r"q must have shape \(2,\)": lambda: robot.state([0.3]),
        "must have length 1": lambda: robot.state([0.3, 0]),
        r"x must have shape \(2,\)": lambda: robot.linearize([1, 0, 0], dt=0.1),
        r"u must have shape \(1,\)": lambda: robot.linearize([1, 0], [0, 0], dt=0.1),
        "mass matrix is singular": lambda: massless.linearize([0, 0], dt=0.1),
    }.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.raises(FileNotFoundError, match="no URDF"):
        mpc.PinocchioDynamics("missing.urdf")
    monkeypatch.setitem(sys.modules, "pinocchio", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pin"):
        mpc.PinocchioDynamics(arm.URDF)
