"""URDFs as people write them."""

import re
from pathlib import Path

import numpy as np
import pytest
import upkie_description
from numpy.testing import assert_allclose

from robodiff import contact, mpc, rigid
from tests.rigid.models import example_robot

INERTIAL = '<inertial><mass value="2"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial>'
BOX = '<collision><origin xyz="0 0 .1"/><geometry><box size=".2 .2 .2"/></geometry></collision>'


def link(name, more=""):
    return f'<link name="{name}">\n{INERTIAL}\n{more}</link>'


def joint(name, kind, parent, child, more=""):
    return f'<joint name="{name}" type="{kind}">\n<parent link="{parent}"/><child link="{child}"/>\n{more}</joint>'


@pytest.fixture
def urdf(tmp_path):
    def write(*parts):
        (tmp_path / "robot.urdf").write_text("\n".join(['<robot name="r">', *parts, "</robot>"]))
        return tmp_path / "robot.urdf"

    return write


@pytest.mark.parametrize(
    "shape", ['<box size="0 0 0"/>', '<sphere radius="0"/>', '<cylinder radius="1" length="0"/>', ""]
)
def test_a_geom_that_is_nothing_is_left_out(urdf, shape):
    parts = "".join(f"<{tag}><geometry>{shape}</geometry></{tag}>" for tag in ("visual", "collision"))
    assert rigid.Model.from_urdf(urdf(link("a", parts + BOX))).structure.geom_names == ("a",)


def test_a_parent_named_world_need_not_be_declared(urdf):
    model = rigid.Model.from_urdf(urdf(link("a"), joint("j", "continuous", "world", "a")))
    assert model.structure.body_names == ("world", "a") and model.structure.joint_names == ("j",)


@pytest.mark.parametrize("floating_base", [False, True])
def test_a_floating_joint_may_hang_from_any_fixed_link(urdf, floating_base):
    links = map(link, ("odom", "mount", "base"))
    weld = joint("w", "fixed", "odom", "mount", f'<origin xyz="1 0 0" rpy="0 0 {np.pi / 2}"/>')
    model = rigid.Model.from_urdf(
        urdf(*links, weld, joint("j", "floating", "mount", "base", '<origin xyz="2 0 3"/>')), floating_base
    )
    assert_allclose(model.qpos0, [1, 2, 3, 0.5**0.5, 0, 0, 0.5**0.5], atol=1e-12)


def test_a_mimic_joint_follows_its_leader_and_has_no_actuator(urdf):
    mimic = '<mimic joint="lead" multiplier="-2" offset=".01"/>'
    joints = [joint("lead", "continuous", "a", "b"), joint("follow", "continuous", "a", "c", mimic)]
    file = urdf(*map(link, "abcd"), *joints, joint("weld", "fixed", "a", "d", mimic))
    scene = contact.Scene.from_urdf(file)
    path = contact.rollout(scene, contact.State([0, 0.01], [0, 0]), np.ones((100, 1)))
    assert_allclose(path.qpos[:, 1], 0.01 - 2 * path.qpos[:, 0], atol=1e-12)
    assert path.qvel[-1, 0] == pytest.approx(0.2 / (1 + 4)) and scene.to_mujoco().neq == 1
    assert rigid.Model.from_urdf(file, ignore="mimic").structure.actuator_names == ("lead", "follow")
    with pytest.raises(rigid.UnsupportedModelError, match="joint 'follow' of link 'c'"):
        rigid.Model.from_urdf(urdf(*map(link, "ac"), joints[1]))


@pytest.mark.parametrize(
    ("parts", "culprit", "marker"),
    [
        (
            [link("b", '<visual><origin xyz="1 2"/><geometry><sphere radius="1"/></geometry></visual>')],
            "link 'b'",
            '"1 2"',
        ),
        ([link("b", "<collision><geometry><cone/></geometry></collision>")], "link 'b'", "<cone"),
        ([link("b", "<visual>")], "link 'b'", "<visual>"),
        ([link("a").replace("<link", "<link  ")], "link 'a'", "<link  "),
        ([link("b"), joint("j", "hinge", "a", "b")], "joint 'j' of link 'b'", "hinge"),
        ([link("b"), joint("j", "fixed", "c", "b")], "'c' is not among the links (joint 'j'", "fixed"),
        ([link("b"), joint("j", "revolute", "a", "b", '<limit lower="x"/>')], "joint 'j' of link 'b'", "<limit"),
        ([link("b"), joint("j", "fixed", "a", "b"), joint("k", "planar", "a", "b")], "child of two joints", "planar"),
        ([link("b"), joint("j", "fixed", "a", "b"), joint("k", "planar", "b", "a")], "loop", "fixed"),
        ([link("b", '<contact><lateral_friction value="-1"/></contact>')], "link 'b'", "lateral"),
    ],
)
def test_an_error_names_the_part_and_its_line(urdf, parts, culprit, marker):
    file = urdf("<!--\n\n-->", link("a"), *parts)
    line = 1 + file.read_text().partition(marker)[0].count("\n")
    with pytest.raises(ValueError, match=rf"(?s){re.escape(culprit)}.*line {line}\b"):
        rigid.Model.from_urdf(file)


@pytest.mark.parametrize(
    "parts",
    [
        [link("a", BOX + '<contact><lateral_friction value="0.01"/></contact>')],
        [link("a", BOX), '<gazebo reference="a"><mu1>0.01</mu1><mu2> 0.01 </mu2></gazebo>'],
        [link("a", BOX), '<gazebo reference="a"><mu1 value="0.01"/></gazebo>'],
        [
            link("a", BOX),
            '<gazebo reference="a"><surface><friction><ode><mu>.01</mu></ode></friction></surface></gazebo>',
        ],
    ],
)
def test_a_links_friction_holds_against_the_floor(urdf, parts):
    assert rigid.Model.from_urdf(urdf(*parts), floating_base=True, floor=True).pair_friction() == 0.01


@pytest.mark.parametrize("limits", ['lower="0" upper="0" effort="0"', 'lower="0" upper="-1" effort="-1"'])
def test_limits_that_say_none_are_none_for_pinocchio_too(urdf, limits):
    file = urdf(link("a"), link("b"), joint("j", "revolute", "a", "b", f'<limit {limits} velocity="0"/>'))
    model = rigid.Model.from_urdf(file)
    assert not model.structure.jnt_limited.any() and np.isinf(model.actuator_forcerange).all()
    if "-1" not in limits:  # Pinocchio's parser refuses a negative effort
        assert all(np.isinf(limit).all() for limit in mpc.PinocchioDynamics(file).limits.values())


def test_pinocchios_lower_limits_are_obeyed(urdf):
    model = mpc.PinocchioDynamics(
        urdf(link("a"), link("b"), joint("j", "revolute", "a", "b", '<limit effort="5" velocity="3" upper="1"/>'))
    ).model
    model.lowerEffortLimit, model.lowerVelocityLimit = np.zeros(1), -np.ones(1)
    limits = mpc.PinocchioDynamics(model).limits
    assert [limits[name].tolist() for name in ("u_min", "u_max", "x_min", "x_max")] == [[0], [5], [0, -1], [1, 3]]


def test_a_planar_joints_effort_limits_every_axis(urdf):
    file = urdf(link("a"), link("b"), joint("j", "planar", "a", "b", '<axis xyz="0 0 1"/><limit effort="5"/>'))
    assert rigid.Model.from_urdf(file).actuator_forcerange.tolist() == [[-5, 5]] * 3


def test_links_that_nest_do_not_collide_but_those_that_only_meet_at_rest_do(urdf):
    for offset, count in ((0, 0), (3, 1)):
        box = BOX.replace("0 0 .1", f"{offset} 0 0")
        joints = (joint(b, "continuous", a, b, '<axis xyz="0 0 1"/>') for a, b in ("ab", "bc"))
        assert (
            len(rigid.Model.from_urdf(urdf(link("a", box), link("b"), link("c", box), *joints)).structure.pairs)
            == count
        )


def test_what_older_mujocos_got_wrong_is_right(urdf, tmp_path):
    (tmp_path / "corner.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n")
    meshes = "".join(
        f'<collision><geometry><mesh filename="corner.obj" scale="{s} {s} {s}"/></geometry></collision>' for s in (1, 3)
    )
    full = link("b", meshes).replace('ixy="0" ixz="0"', 'ixy=".1" ixz=".2"')
    wheel = joint("j", "continuous", "a", "b", '<limit lower="-1" upper="1" effort="1" velocity="1"/>')
    model = rigid.Model.from_urdf(urdf(link("a"), full, wheel))
    assert_allclose(model.get("inertia", "b"), [[1, 0.1, 0.2], [0.1, 1, 0], [0.2, 0, 1]], atol=1e-12)
    small, large = (np.ptp(vertices, axis=0).max() for vertices in model.structure.geom_vertices)
    assert not model.structure.jnt_limited.any() and large == pytest.approx(3 * small, rel=0.2)


# These hold malformed numbers, unexpanded macros, impossible inertias, or parts that are not there.
BROKEN = {
    *(
        "alex_psyonic_hands",
        "romeo",
        "romeo_laas_small",
        "tiago",
        "tiago_dual",
        "tiago_no_hand",
        "bike",
        "biped2d_pybullet",
    ),
    *("concave_box", "husky", "microtaur", "model_for_sdf", "racecar_differential", "spirit40newer"),
    "168",  # its mesh has vertices that are NaN
}
WITHOUT_LINKS = {"ur3", "torus_deform"}


@pytest.mark.slow
@pytest.mark.parametrize("package", ["example-robot-data", "pybullet_data"])
def test_public_urdfs_load_or_name_the_link_that_is_broken(package):
    folder = Path(pytest.importorskip(package).getDataPath()) if package == "pybullet_data" else example_robot("")
    for file in sorted(folder.rglob("*.urdf")):
        if file.stem in BROKEN | WITHOUT_LINKS:
            with pytest.raises(ValueError, match="no links" if file.stem in WITHOUT_LINKS else "link"):
                rigid.Model.from_urdf(file)
        else:
            assert rigid.Model.from_urdf(file).structure.nbody > 1, file


@pytest.mark.parametrize(
    "file", [upkie_description.URDF_PATH, example_robot("solo_description/robots/solo12.urdf")], ids=["Upkie", "Solo"]
)
def test_a_public_robot_holds_its_pose_with_default_settings(file):
    simulator = contact.Simulator(contact.Scene.from_urdf(file, actuators="position"))
    states = [simulator.step() for _ in range(50)]
    assert not any(state.status for state in states) and abs(states[-1].qpos).max() < 0.01
