"""An L-shaped mesh, whose hull would fill its corner."""

import sys

import mujoco
import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from robodiff import Pose, collision, contact
from robodiff.collision import Polytope
from tests.collision.helpers import ORIGIN

OUTLINE = np.array([[0, 0], [3, 0], [3, 1], [1, 1], [1, 3], [0, 3]]) / 10
IN_THE_CORNER = [0.17, 0.16, 0.05]  # 6 cm from the nearer arm
ACCURACY = 0.005  # m
CONCAVITY = 0.1
MJCF = """<mujoco><asset><mesh name="ell" file="ell.stl"/></asset><worldbody>
  <body name="bracket" pos="1 0 0"><joint type="slide"/>
    <geom name="ell" type="mesh" mesh="ell" friction=".3" euler="0 0 90"/></body>
  <body pos=".84 .17 .05"><freejoint/><geom name="ball" size=".01"/></body>
</worldbody><contact><pair geom1="ell" geom2="ball" friction=".7 .7 0 0 0"/></contact></mujoco>"""
URDF = """<robot name="r"><link name="base"><collision><geometry><mesh filename="ell.stl"/></geometry></collision>
  </link><joint name="j" type="prismatic"><parent link="base"/><child link="ball"/><origin xyz=".17 .16 .05"/>
    <limit lower="-1" upper="1" effort="1" velocity="1"/></joint>
  <link name="ball"><inertial><mass value="1"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius=".01"/></geometry></collision></link></robot>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ell")
    trimesh.creation.extrude_triangulation(OUTLINE, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]], 0.1).export(
        folder / "ell.stl"
    )
    (folder / "ell.xml").write_text(MJCF)
    (folder / "ell.urdf").write_text(URDF)
    return folder


def test_the_parts_leave_the_corner_empty(folder):
    ball, place = Polytope.sphere(0.01), Pose(IN_THE_CORNER)
    parts = collision.convex_parts(folder / "ell.stl", concavity=CONCAVITY)
    assert collision.distance(Polytope.from_mesh(folder / "ell.stl"), ORIGIN, ball, place).distance < 0
    assert 2 <= len(parts) <= 4
    assert_allclose(collision.distance(collision.stack(parts), ORIGIN, ball, place).distance.min(), 0.05, atol=ACCURACY)


def test_a_model_keeps_its_mass_its_names_and_its_pairs(folder):
    whole, split = (contact.Scene.from_mjcf(folder / "ell.xml", concavity=own) for own in (None, CONCAVITY))
    assert contact.clearance(whole, whole.qpos0).distance.min() < 0
    assert_allclose(contact.clearance(split, split.qpos0, [("ell", "ball")]).distance.min(), 0.05, atol=ACCURACY)
    for name in ("body_mass", "body_ipos", "body_inertia"):
        assert_allclose(getattr(split, name), getattr(whole, name), atol=1e-12)
    assert len(split.structure.pairs) >= 2
    assert_allclose(split.pair_friction(), 0.7)
    assert_allclose(split.get("friction", "ell"), 0.3)
    model = split.to_mujoco()
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    assert data.ncon == 0


def test_a_urdf_link_can_reach_into_the_corner(folder):
    scene = contact.Scene.from_urdf(folder / "ell.urdf", concavity=CONCAVITY)
    assert_allclose(contact.clearance(scene, scene.qpos0).distance.min(), 0.05, atol=ACCURACY)


def test_a_convex_mesh_stays_whole(tmp_path):
    trimesh.creation.box([1, 2, 3]).export(tmp_path / "box.obj")
    (part,) = collision.convex_parts(tmp_path / "box.obj", scale=2)
    assert_allclose(np.sort(part.offsets), [1, 1, 2, 2, 3, 3])


def test_mistakes_are_named(folder, monkeypatch):
    with pytest.raises(ValueError, match=r"concavity must be at least 0\.01"):
        contact.Scene.from_mjcf(folder / "ell.xml", concavity=0)
    monkeypatch.setitem(sys.modules, "coacd", None)
    with pytest.raises(ImportError, match="pip install coacd"):
        collision.convex_parts(folder / "ell.stl", concavity=0.2)
