"""`robodiff estimate-friction`, and the demo."""

import json

import mujoco
import numpy as np
import pytest

from robodiff.cli import main
from robodiff.demos import friction

SLIDER = """<mujoco><worldbody><geom name="floor" type="plane" size="0 0 1" friction="0"/>
  <body pos="0 0 .1"><joint name="x" type="slide" axis="1 0 0"/><joint name="z" type="slide"/>
    <geom name="puck" size=".1" friction=".9"/></body>
  <body pos="0 2 2"><joint name="wheel" axis="0 1 0" frictionloss="9"/>
    <inertial pos=".1 0 0" mass="1" diaginertia="1 1 1"/></body>
</worldbody></mujoco>"""


@pytest.fixture
def files(tmp_path):
    """A puck that slows at 0.3 g, and a wheel that its friction holds against 0.981 N m."""
    time = np.arange(0, 1, 0.005)
    (tmp_path / "model.xml").write_text(SLIDER)
    table = np.c_[time, 4 * time - 0.3 * 9.81 / 2 * time**2, 0 * time, 0 * time]
    np.savetxt(tmp_path / "log.csv", table, delimiter=";", header="Time;Along;z;wheel", comments="")
    return ["estimate-friction", str(tmp_path / "model.xml"), str(tmp_path / "log.csv")]


def test_json_is_all_that_is_printed_and_the_fitted_model_is_written(files, tmp_path, capsys):
    assert main([*files, "--column", "x=along", "--json", "--out", str(tmp_path / "out")]) == 0
    slid, held = json.loads(capsys.readouterr().out)["parameters"].values()
    assert slid["value"] == pytest.approx(0.3, rel=1e-3) and 0 < slid["stderr"] < 1e-3
    assert held["value"] is None and 0.75 < held["at_least"] <= 0.981
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "fitted.xml",
        "replay.html",
        "motion.png",
        "errors.png",
    }
    fitted = mujoco.MjModel.from_xml_path(str(tmp_path / "out" / "fitted.xml"))
    assert fitted.pair_friction[0, :2] == pytest.approx(0.3, rel=1e-3) and fitted.dof_frictionloss[2] == 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "log.csv: there is no column 'x'"),
        (["missing.csv"], "there is no log file"),
        (["--column", "x"], "needs NAME=HEADER"),
        (["--column", "x=along", "--fit", "mass"], "there is no parameter 'mass'"),
    ],
)
def test_mistakes_are_named_without_a_traceback(files, capsys, options, message):
    assert main([*files, *options]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


@pytest.mark.slow
def test_the_demo_recovers_the_friction_of_mujoco(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(friction, "DURATION", 1.0)
    assert main(["demo", "friction", "--headless", "--out", str(tmp_path)]) == 0
    assert float(capsys.readouterr().out.split(friction.PARAMETER)[1].split()[0]) == pytest.approx(0.19, rel=0.05)
