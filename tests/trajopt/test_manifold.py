"""A body on a ball joint, turned through a large angle by inputs that cost more about some axes."""

import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from robodiff import contact, rigid, trajopt

SCENE = contact.Scene.from_mujoco(
    mujoco.MjModel.from_xml_string(
        '<mujoco><worldbody><body><joint type="ball"/><geom size="0.1"/></body></worldbody></mujoco>'
    )
)
START, GOAL = (Rotation.from_rotvec(vector) for vector in ([0.3, -1.0, 0.4], [1.5, 1.0, -0.5]))
WEIGHTS, STEPS = np.array([1.0, 3.0, 0.5]), 5


def state(rotation):
    return contact.State(rotation.as_quat(scalar_first=True), np.zeros(3))


@pytest.fixture(scope="module")
def plan():
    manifold = trajopt.Dynamics.from_scene(SCENE, 0.1, contact.Quasistatic())
    dynamics = trajopt.Dynamics(lambda x, u, kappa: manifold.integrate(x, u), manifold.integrate, manifold.difference)

    def miss(x):
        return 20 * (rigid.difference(SCENE, x.qpos, GOAL.as_quat(scalar_first=True)) ** 2).sum()

    problem = trajopt.Problem(dynamics, state(START), lambda x, u, t: WEIGHTS @ u**2, miss)
    return trajopt.ilqr(problem, np.zeros((STEPS, 3)), tol=1e-14, max_iter=300)


def cost_by_scipy(inputs):
    rotation = START
    for u in inputs:
        rotation = rotation * Rotation.from_rotvec(u)
    return np.sum(inputs**2 @ WEIGHTS) + 20 * (rotation.inv() * GOAL).magnitude() ** 2


def test_finite_differences_find_the_plan_stationary(plan):
    assert plan.cost == pytest.approx(cost_by_scipy(plan.inputs), rel=1e-12)
    assert plan.cost < 0.05 * plan.history.cost[0, 0]
    for h in 1e-5 * np.eye(3 * STEPS).reshape(-1, STEPS, 3):
        assert abs(cost_by_scipy(plan.inputs + h) - cost_by_scipy(plan.inputs - h)) / 2e-5 < 1e-5
    np.testing.assert_allclose(np.linalg.norm(plan.states.qpos, axis=1), 1, atol=1e-14)


def test_gains_act_on_tangent_vectors_whatever_the_quaternions_sign(plan):
    turn = np.array([0.02, -0.01, 0.03])
    moved = state(START * Rotation.from_rotvec(turn))
    assert plan.gains.shape == (STEPS, 3, 3)
    for sign in (1, -1):
        u = plan.control(0, contact.State(sign * moved.qpos, moved.qvel))
        np.testing.assert_allclose(u, plan.inputs[0] + plan.gains[0] @ turn, atol=1e-12)


def test_smoothed_motion_is_refused():
    with pytest.raises(ValueError, match="smooth_motion"):
        trajopt.Dynamics.from_scene(SCENE, 0.1, contact.Dynamic(smooth_motion=True))
