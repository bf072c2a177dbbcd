"""Steps from NumPy, judged by MuJoCo."""

import functools

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.reaching import among_obstacles, deepest_overlap, random_reach, site_pose
from robodiff import Pose, contact, ik, qp
from robodiff.robots import arm
from tests.contact.scenes import FLOOR, free, scene

ARM, HOME, DT = contact.Scene.from_urdf(arm.URDF, floor=True), np.array(arm.HOME), 0.01
DOWN = [0, 0, 1, 0]
PUCK = """<body name="puck"><joint name="x" type="slide" axis="1 0 0" range="-1 1"/>
  <joint name="y" type="slide" axis="0 1 0"/><geom size=".1"/></body>"""
WALLS = "".join(
    f'<body name="{name}" mocap="true" pos="{x} 0 0"><geom type="box" size=".001 1 1"/></body>'
    for name, x in (("left", -2), ("right", 0.5))
)
loaded = functools.cache(among_obstacles)


def run(problem, qpos, targets, steps=300, **options):
    solver, path = ik.Solver(problem), []
    for _ in range(steps):
        path.append(solver.step(qpos, targets, **options))
        qpos = path[-1].qpos
    return ik.Step(*map(np.array, zip(*path, strict=True)))


def puck(**options):
    return ik.Problem(scene(PUCK + WALLS), [ik.Frame("puck", orientation=0)], DT, **options)


def test_a_urdf_arm_arrives_within_its_own_speed_limits():
    path = run(ik.Problem(ARM, [ik.Frame(arm.TOOL)], DT), HOME, [Pose([0.3, 0.4, 0.3], DOWN)])
    data = mujoco.MjData(model := ARM.to_mujoco())
    assert deepest_overlap(model, data, path.qpos[-1]) == 0 and not path.status.any() and path.errors[-1].max() < 1e-9
    assert_allclose(np.r_[data.body(arm.TOOL).xpos, abs(data.body(arm.TOOL).xquat)], [0.3, 0.4, 0.3, *DOWN], atol=1e-9)
    assert (abs(path.qvel) / [2, 2, 2, 2, 2.5, 2.5, 3]).max() == pytest.approx(1, abs=1e-12)
    assert_allclose(np.diff(path.qpos, axis=0), DT * path.qvel[1:], atol=1e-14)


def test_an_arm_that_stretches_for_a_far_target_comes_to_rest():
    path = run(ik.Problem(ARM, [ik.Frame(arm.TOOL, orientation=0)], DT), HOME, [Pose([1.2, 0, 0.34])], 600)
    # It is 0.89 m long from its shoulder.
    assert path.errors[-1, 0] == pytest.approx([0.31, 0], abs=1e-3) and abs(path.qvel[-50:]).max() < 1e-3


def test_a_weight_of_zero_leaves_an_axis_free_for_the_posture():
    tasks, posture = [ik.Frame(arm.TOOL, orientation=[1, 1, 0]), ik.Posture({"wrist_roll": 0.1})], np.full(7, 2.5)
    path = run(ik.Problem(ARM, tasks, DT), HOME, [Pose([0.5, 0.1, 0.3], DOWN), posture])
    assert path.errors[-1].max() < 1e-6 and path.qpos[-1, 6] == pytest.approx(2.5)


def test_conflicting_tasks_settle_by_their_squared_weights():
    tasks = [ik.Frame("puck", 1.0, 0), ik.CentreOfMass(2.0)]
    path = run(ik.Problem(scene(PUCK), tasks, DT), np.zeros(2), [Pose([0, 0, 0]), [0, 1, 0]])
    assert_allclose(path.qpos[-1], [0, 0.8], atol=1e-9)


def test_it_slides_along_a_thin_wall_at_the_margin_however_fast_it_goes():
    path = run(puck(margin=0.02), np.zeros(2), [Pose([50, 0.3, 0])], 2000)
    assert path.qpos[:, 0].max() == pytest.approx(0.5 - 0.001 - 0.1 - 0.02, abs=1e-8) and not path.status.any()
    assert path.qpos[-1, 1] == pytest.approx(0.3, abs=1e-6)
    assert run(puck(pairs=[]), np.zeros(2), [Pose([50, 0.3, 0])]).qpos[:, 0].max() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("height", [-0.01, -0.2])
def test_a_flat_tool_that_is_pressed_on_the_floor_slides_along_it_and_does_not_rock(height):
    problem = ik.Problem(ARM, [ik.Frame(arm.TOOL, orientation=1.0)], DT)
    pressed = run(problem, HOME, [Pose([0.5, -0.2, height], DOWN)]).qpos[-1]
    path = run(problem, pressed, [Pose([0.5, 0.2, height], DOWN)], 100)
    assert path.errors[-1, 0] == pytest.approx([0.005 - height, 0], abs=1e-4) and abs(path.qvel[-1]).max() < 1e-3


def test_it_recovers_from_an_overlap_and_from_beyond_a_limit_at_full_speed():
    for start, end in ((0.45, 0.394), (-1.1, -0.9)):
        path = run(puck(max_speed=1.0), np.array([start, 0]), [Pose([0.6 if start > 0 else end, 0, 0])], 100)
        assert path.status[0] == qp.Status.RECOVERED and path.status[-1] == qp.Status.SOLVED
        assert abs(path.qvel[0, 0]) == pytest.approx(1) and path.qpos[-1, 0] == pytest.approx(end)


def test_between_walls_that_leave_no_room_it_shares_the_shortfall():
    path = run(puck(margin=0.02), np.array([0.385, 0]), [Pose([1, 0, 0])], mocap={"left": Pose([0.268, 0, 0])})
    assert (path.status == qp.Status.RECOVERED).all() and path.qpos[-1, 0] == pytest.approx(0.384, abs=1e-6)


def test_an_obstacle_that_moves_pushes_it_and_is_back_when_left_out():
    solver, qpos, target = ik.Solver(puck()), np.zeros(2), [Pose([0, 0, 0])]
    for x in np.linspace(0.5, -0.2, 400):
        qpos = solver.step(qpos, target, mocap={"right": Pose([x, 0, 0])}).qpos
        assert x - qpos[0] > 0.101
    assert solver.step(qpos, target).qpos[0] > qpos[0] + 0.1


def test_a_step_that_would_swing_into_an_obstacle_is_shortened():
    """A long ellipsoid lies level over the floor, so to first order it can turn."""
    bar = '<body name="bar" pos="0 0 .03"><joint axis="0 1 0"/><geom type="ellipsoid" size="1 .02 .02"/></body>'
    problem = ik.Problem(scene(bar + FLOOR), [ik.Frame("bar", 0, 1)], DT)
    angles = run(problem, np.zeros(1), [Pose([0, 0, 0], [1, 0, 1, 0])], 50).qpos[:, 0]
    gaps = 0.03 - np.hypot(np.sin(angles), 0.02 * np.cos(angles))
    assert angles[0] == pytest.approx(0.2 / 16) and gaps.min() > 0.0025 and gaps[-1] == pytest.approx(0.005, abs=1e-6)


def test_a_ball_joint_keeps_to_its_cone_and_a_loose_body_is_an_obstacle():
    world = scene(
        '<body name="head"><joint type="ball" range="0 30"/><geom size=".1"/></body>'
        + free("cube", 'size=".1"', "1 0 0")
    )
    path = run(ik.Problem(world, [ik.Frame("head")], DT), world.qpos0, [Pose([0, 0, 0], [1, 1, 0.5, 0])])
    assert np.degrees(2 * np.arccos(path.qpos[:, 0].min())) == pytest.approx(30, abs=1e-6)
    assert not path.qvel[:, 3:].any()


def test_a_quaternion_of_zero_is_a_failure_that_moves_nothing_and_is_forgotten():
    world = scene(free("cube", 'size=".1"', "0 0 1") + WALLS)
    solver, target = ik.Solver(ik.Problem(world, [ik.Frame("cube")], DT)), [Pose([0, 0.1, 1])]
    failed = solver.step(np.zeros(7), target)
    assert failed.status == qp.Status.INVALID_DATA and not failed.qpos.any() and not failed.qvel.any()
    assert solver.step(world.qpos0, target).status == qp.Status.SOLVED


def test_random_reaches_of_the_xarm_overlap_nothing_and_pass_no_limit(public_data):
    """A short form of benchmarks/inverse_kinematics.py."""
    model, rng = loaded(public_data("models") / "xarm7/xarm7.xml"), np.random.default_rng(0)
    problem = ik.Problem(contact.Scene.from_mujoco(model), [ik.Frame("link_tcp")], DT, max_speed=3.0)
    data, arrived = mujoco.MjData(model), 0
    for _ in range(40):
        qpos, target, mocap = random_reach(rng, model, data, 7, "link_tcp")
        path = run(problem, qpos, [target], mocap=mocap)
        assert path.status.max() <= qp.Status.RECOVERED and abs(path.qvel).max() <= 3 + 1e-12
        assert np.all((model.jnt_range[:, 0] <= path.qpos) & (path.qpos <= model.jnt_range[:, 1]))
        assert max(deepest_overlap(model, data, qpos) for qpos in path.qpos[::2]) == 0
        arrived += np.linalg.norm(site_pose(model, data, path.qpos[-1], "link_tcp").position - target.position) < 1e-3
    assert arrived >= 16


def test_the_xarms_gripper_keeps_its_linkage(public_data):
    robot = contact.Scene.from_mujoco(model := loaded(public_data("models") / "xarm7/xarm7.xml"))
    path = run(
        ik.Problem(robot, [ik.Posture({"left_driver_joint": 1.0})], DT, max_speed=1.0),
        model.key_qpos[0],
        [np.full(13, 0.5)],
    )
    assert_allclose(path.qpos[-1, 7:], 0.5, atol=0.01)
    data = mujoco.MjData(model)
    data.qpos = path.qpos[-1]
    mujoco.mj_forward(model, data)
    assert data.ne == 7 and abs(data.efc_pos[:7]).max() < 2e-5


def test_the_g1_crouches_over_its_feet_and_keeps_its_hand_out_of_its_chest(public_data):
    model = loaded(public_data("models") / "g1/scene.xml")
    data, start = mujoco.MjData(model), model.key_qpos[0].copy()
    start[2] += 0.002  # out of the floor
    feet = [site_pose(model, data, start, name) for name in ("left_foot", "right_foot")]
    tasks = [
        ik.Frame("left_foot", 30, 10),
        ik.Frame("right_foot", 30, 10),
        ik.CentreOfMass(10),
        ik.Frame("left_wrist_yaw_link", 1, 0),
    ]
    centre, problem = (
        [0.02, 0, 0.6],
        ik.Problem(contact.Scene.from_mujoco(model), [*tasks, ik.Posture(0.03)], DT, max_speed=5.0),
    )
    path = run(problem, start, [*feet, centre, Pose([0, 0, 0.85]), start], 500)
    assert (
        path.status.max() <= qp.Status.RECOVERED and max(deepest_overlap(model, data, own) for own in path.qpos) < 1e-3
    )
    mujoco.mj_comPos(model, data)
    assert_allclose(data.subtree_com[1], centre, atol=2e-3)
    assert_allclose(data.site("left_foot").xpos, feet[0].position, atol=1e-3)


TOOL = [ik.Frame(arm.TOOL)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ik.Problem(ARM, [ik.Frame("tol")], DT), "no body or site named 'tol'; it has"),
        (lambda: ik.Problem(ARM, [], DT), "one or more tasks"),
        (lambda: ik.Problem(ARM, ["tool"], DT), "a task must be an ik.Frame"),
        (
            lambda: ik.Problem(ARM, [ik.Frame("tool", [1, 1])], DT),
            r"position weight of 'tool' must be one number or have shape \(3,\)",
        ),
        (lambda: ik.Problem(ARM, [ik.Posture(-1)], DT), "weight must be zero or more"),
        (lambda: ik.Problem(ARM, [ik.Frame("base")], DT), "'base' cannot follow a target"),
        (lambda: ik.Problem(ARM, TOOL, 0), "dt must be positive"),
        (lambda: ik.Problem(ARM, TOOL, DT, gain=2), "gain must be at most 1"),
        (lambda: ik.Problem(ARM, TOOL, DT, max_speed={"elbo": 1}), "no joint named 'elbo'"),
        (lambda: ik.Solver(ik.Problem(ARM, TOOL, DT)).step(HOME, Pose([0, 0, 0])), "one for each of the 1 tasks"),
        (lambda: ik.Solver(ik.Problem(ARM, TOOL, DT)).step(HOME, [[0, 0, 0]]), "must be a robodiff.Pose"),
        (
            lambda: ik.Solver(ik.Problem(ARM, TOOL, DT)).step(HOME[1:], [Pose([0, 0, 0])]),
            r"qpos must have shape \(7,\)",
        ),
        (lambda: ik.Solver(ik.Problem(ARM, TOOL, DT)).step(HOME * np.nan, [Pose([0, 0, 0])]), "qpos must be finite"),
        (
            lambda: ik.Solver(puck()).step([0, 0], [Pose([0, 0, 0])], mocap={"up": Pose([0, 0, 0])}),
            "no mocap body named 'up'",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
