import json
import re
from pathlib import Path

import numpy as np
import pytest

from robodiff.cli import main

TOWER = Path(__file__).parents[2] / "robots" / "tower.xml"
SLED = """<robot name="sled"><link name="sled">
  <inertial><mass value="2"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
  <collision><origin xyz="0 0 .05"/><geometry><box size=".2 .2 .1"/></geometry></collision>
</link></robot>"""


def read_log(folder):
    return np.genfromtxt(folder / "log.csv", delimiter=",", names=True, deletechars="")


def test_a_stack_of_five_boxes_stands_for_ten_seconds(tmp_path, capsys):
    assert main(["simulate", str(TOWER), "--duration", "10", "--headless", "--out", str(tmp_path)]) == 0
    assert "2500 SOLVED" in capsys.readouterr().out
    log = read_log(tmp_path)
    assert log["time"][[0, -1]].tolist() == [0, 10]
    for k in range(5):
        assert log[f"box{k + 1}.z"][-1] == pytest.approx(0.05 + 0.1 * k, abs=1e-8)
    assert all(np.ptp(log[name][250:]) < 1e-8 for name in log.dtype.names[1:])


def test_a_urdf_slides_on_a_floor_and_the_replay_shows_its_forces(tmp_path):
    (tmp_path / "sled.urdf").write_text(SLED)
    options = ["--floating-base", "--floor", "--headless", "--duration", "0.5", "--qvel", "1", "0", "0", "0", "0", "0"]
    assert main(["simulate", str(tmp_path / "sled.urdf"), "--out", str(tmp_path), *options]) == 0
    assert read_log(tmp_path)["sled.x"][-1] == pytest.approx(1 / (2 * 9.81) - 0.001, abs=1e-4)
    page = (tmp_path / "replay.html").read_text("utf-8")
    frames = json.loads(re.search(r'id="content"[^>]*>(.*?)</script>', page, re.DOTALL)[1])["frames"]
    sliding, resting = (np.sum(frames[k]["arrows"], axis=0)[3:] for k in (1, -1))
    np.testing.assert_allclose([sliding / sliding[2], resting / resting[2]], [[-1, 0, 1], [0, 0, 1]], atol=2e-3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (None, [], "there is no model file"),
        ("<mujoco><worldbody><body", [], "XML"),
        (SLED, [], "nothing in the scene can move"),
        (SLED, ["--floating-base", "--qvel", "1"], "--qvel needs 6 finite numbers"),
        (SLED, ["--floating-base", "--max-contacts", "0"], "max_contacts must be"),
        (SLED, ["--floating-base", "--qvel", "-1e-3", "-.5"], "--qvel needs 6 finite numbers"),
        (SLED, ["--floating-base", "--duration", "1e300"], "lower --duration"),
        (SLED, ["--dt", "0,01"], "--dt: must be a number such as 0.5"),
        ("<!-- was <robot> --><mujoco/>", ["--floor"], "are for URDF"),
        (
            '<mujoco><worldbody><body><joint name="j"/><geom size="1"/></body></worldbody>'
            '<actuator><muscle joint="j" lengthrange="1 2"/></actuator></mujoco>',
            [],
            "muscles",
        ),
    ],
)
def test_mistakes_are_named_without_a_traceback(tmp_path, capsys, text, options, message):
    if text is not None:
        (tmp_path / "model.xml").write_text(text)
    assert main(["simulate", str(tmp_path / "model.xml"), "--headless", "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("robot", "keyframe", "height"), [("go1", "home", 0.2), ("g1", "stand", 0.7)])
def test_a_public_robot_stands_at_its_keyframe(tmp_path, capsys, public_data, robot, keyframe, height):
    command = ["simulate", str(public_data("models") / robot / "scene.xml"), "--headless", "--out", str(tmp_path)]
    assert main([*command, "--keyframe", keyframe, "--duration", "1"]) == 0
    log = read_log(tmp_path)
    assert not log["sim.status"].any() and log[log.dtype.names[3]].min() > height
    assert main([*command, "--keyframe", "sit"]) == 2
    assert f"no keyframe named 'sit'; it has {keyframe}" in capsys.readouterr().err
