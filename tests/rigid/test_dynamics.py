import mujoco
import pytest

from robodiff import rigid
from tests.rigid.models import ARM, EVERY_JOINT, LOOSE, assert_agrees_with_mujoco


@pytest.mark.parametrize(
    "text",
    [EVERY_JOINT, LOOSE.format(""), LOOSE.format('<body pos="1 2 3"><geom size=".1"/></body>')],
    ids=["every joint", "free bodies", "free and fixed bodies"],
)
def test_agrees_with_mujoco(text):
    mj = mujoco.MjModel.from_xml_string(text)
    assert_agrees_with_mujoco(rigid.Model.from_mujoco(mj), mj)


def test_our_arm_agrees_with_mujoco_reading_the_same_file():
    assert_agrees_with_mujoco(rigid.Model.from_urdf(ARM), mujoco.MjModel.from_xml_path(str(ARM)))
