import mujoco
import numpy as np
import pinocchio
import pytest
import trimesh
from numpy.testing import assert_allclose

from robodiff import rigid
from tests.rigid.models import ARM, assert_agrees_with_mujoco, example_robot, our_terms, random_state

INERTIAL = '<inertial><mass value="2"/><inertia ixx="1" iyy="1" izz="{}" ixy="0" ixz="0" iyz="0"/></inertial>'
MESH = '<{0}><geometry><mesh filename="{1}" scale="2 2 2"/></geometry></{0}>'


def write_urdf(folder, tip, base="", encoding="utf-8"):
    """A base, a link without mass, and a tip."""
    hinge = '<joint name="{1}_joint" type="continuous"><parent link="{0}"/><child link="{1}"/></joint>'
    path = folder / "robot.urdf"
    path.write_text(
        f'<robot name="r"><link name="base">{base}</link><link name="cross"/><link name="tip">{tip}</link>'
        f"{hinge.format('base', 'cross')}{hinge.format('cross', 'tip')}<gazebo><sensor:camera/></gazebo></robot>",
        encoding,
    )
    return path


@pytest.mark.parametrize(
    ("path", "floating"),
    [
        ("panda_description/urdf/panda.urdf", False),
        ("ur_description/urdf/ur5_robot.urdf", False),
        ("allegro_hand_description/urdf/allegro_right_hand.urdf", False),
        ("anymal_b_simple_description/robots/anymal.urdf", True),
    ],
)
def test_real_robots_agree_with_mujoco_and_pinocchio(path, floating):
    model = rigid.Model.from_urdf(example_robot(path), floating_base=floating, ignore="mimic")
    mj, structure = model.to_mujoco(), model.structure
    assert_agrees_with_mujoco(model, mj)

    peer = pinocchio.buildModelFromUrdf(str(example_robot(path)), *[pinocchio.JointModelFreeFlyer()] * floating)
    data, (qpos, qvel) = peer.createData(), random_state(mj)
    ours = {name: np.asarray(value) for name, value in our_terms(model, qpos, qvel).items()}
    # Pinocchio orders joints differently, puts w last, and has a free base's linear velocity in the base's axes.
    joints = [structure.joint_names.index(name) for name in peer.names[1 + floating :]]
    q = qpos[[*[0, 1, 2, 4, 5, 6, 3] * floating, *structure.jnt_qposadr[joints]]]
    to_peer = np.eye(structure.nv)[[*range(6 * floating), *structure.jnt_dofadr[joints]]]
    a = np.zeros(structure.nv)
    if floating:
        to_peer[:3, :3] = ours["rotation"][1].T
        a[:3] = -np.cross(qvel[3:6], to_peer[:3] @ qvel)
    assert_allclose(ours["mass"], to_peer.T @ pinocchio.crba(peer, data, q) @ to_peer, rtol=0, atol=1e-9)
    assert_allclose(ours["bias"], pinocchio.rnea(peer, data, q, to_peer @ qvel, a) @ to_peer, rtol=0, atol=1e-9)
    pinocchio.framesForwardKinematics(peer, data, q)
    for body, name in enumerate(structure.body_names[1:], 1):
        frame = peer.getFrameId(name, pinocchio.BODY)
        jacobian = pinocchio.computeFrameJacobian(peer, data, q, frame, pinocchio.LOCAL_WORLD_ALIGNED)
        assert_allclose(ours["position"][body], data.oMf[frame].translation, rtol=0, atol=1e-9)
        assert_allclose(ours["rotation"][body], data.oMf[frame].rotation, rtol=0, atol=1e-9)
        assert_allclose(ours["jacobian"][body], jacobian @ to_peer, rtol=0, atol=1e-9)


def test_servos_and_a_floor_are_added_on_request():
    model = rigid.Model.from_urdf(ARM, actuators="position", kp={"arm_roll": 7}, kv=2, floor=True)
    assert model.structure.actuator_names == model.structure.joint_names and model.structure.is_servo.all()
    assert [model.get("kp", "arm_roll"), model.get("kp", "shoulder_pan"), model.get("kv", "arm_roll")] == [7, 100, 2]
    assert_allclose(model.actuator_forcerange[2], [-60, 60])
    assert model.structure.geom_names[model.structure.pairs[0, 0]] == "floor"
    assert rigid.Model.from_urdf(ARM, actuators=None).structure.nu == 0
    with pytest.raises(ValueError, match="actuators='position'"):
        rigid.Model.from_urdf(ARM, kp=5)


def test_inertias_are_the_files_even_where_mujoco_would_refuse_them(tmp_path):
    model = rigid.Model.from_urdf(write_urdf(tmp_path, INERTIAL.format(5), encoding="utf-16"))
    assert model.get("mass", "cross") == 0
    assert_allclose(model.get("inertia", "tip"), np.diag([1, 1, 5]))
    with pytest.raises(rigid.UnsupportedModelError, match=r"invalid_inertia: .*tip"):
        rigid.Model.from_urdf(write_urdf(tmp_path, INERTIAL.format(-1)))
    with pytest.raises(ValueError, match="moves no mass"):
        rigid.Model.from_urdf(write_urdf(tmp_path, ""))


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "obj", "dae"])
def test_package_meshes_become_hulls(tmp_path, kind):
    name = f"ball.{kind[:3]}"
    (tmp_path / "far" / "parts").mkdir(parents=True)
    trimesh.creation.icosphere(2).export(tmp_path / "far" / "parts" / name, kind)
    geoms = MESH.format("collision", f"package://parts/{name}") + MESH.format("visual", "absent.dae")
    path = write_urdf(tmp_path, INERTIAL.format(1) + geoms)
    with pytest.raises(rigid.UnsupportedModelError, match="package_dirs"):
        rigid.Model.from_urdf(path)
    for folders, cap, count in ((tmp_path / "far", 20, 20), ({"parts": tmp_path / "far" / "parts"}, None, 162)):
        (vertices,) = rigid.Model.from_urdf(path, package_dirs=folders, hull_vertices=cap).structure.geom_vertices
        assert_allclose(np.linalg.norm(vertices, axis=1), np.full(count, 2), atol=1e-5)
        assert trimesh.convex.convex_hull(vertices).volume > 0.6 * 4 / 3 * np.pi * 8


def test_a_link_that_overlaps_its_fixed_base_does_not_collide_with_it(tmp_path):
    ball = '<collision><origin xyz="0 0 {}"/><geometry><sphere radius="1"/></geometry></collision>'
    for height, count in ((1, 0), (3, 1)):
        path = write_urdf(tmp_path, INERTIAL.format(1), base=ball.format(0))
        path.write_text(path.read_text().replace('"cross"/><link', f'"cross">{ball.format(height)}</link><link'))
        assert len(rigid.Model.from_urdf(path).structure.pairs) == count


def test_the_wrong_loader_says_which_to_use(tmp_path):
    with pytest.raises(ValueError, match="use from_urdf"):
        rigid.Model.from_mjcf(ARM)
    (tmp_path / "a.xml").write_text(mujoco.MjSpec().to_xml())
    with pytest.raises(ValueError, match="use from_mjcf"):
        rigid.Model.from_urdf(tmp_path / "a.xml")


def test_joint_limits_are_never_dropped_unless_both_are_zero(tmp_path):
    def load(limits):
        path = write_urdf(tmp_path, INERTIAL.format(1))
        path.write_text(path.read_text().replace('"continuous">', f'"revolute"><limit {limits}/>'))
        return rigid.Model.from_urdf(path)

    assert not load('lower="0" upper="0"').structure.jnt_limited.any()
    one_sided = load('upper="2"')
    assert one_sided.structure.jnt_limited.all() and one_sided.jnt_range[0].tolist() == [0, 2]
    with pytest.raises(ValueError, match="'cross_joint' has no room"):
        load('lower="1" upper="1"')
