import sys

import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from robodiff import qp, viz
from robodiff.cli import main
from robodiff.demos import reach
from robodiff.robots import arm


@pytest.fixture(scope="module")
def samples():
    return list(reach.simulate())


def test_joint_and_speed_limits_bind_and_hold(samples):
    assert all(sample.status == qp.Status.SOLVED for sample in samples)
    q, limits = np.array([sample.q for sample in samples]), arm.spec().compile().jnt_range
    margin = np.minimum(q - limits[:, 0], limits[:, 1] - q).min()
    assert -1e-9 < margin < 1e-3
    speeds = np.abs(np.diff(q, axis=0)) / reach.PERIOD
    assert (speeds / [2, 2, 2, 2, 2.5, 2.5, 3]).max() == pytest.approx(1, abs=1e-8)


def test_mujoco_finds_the_tool_at_each_reachable_target_and_no_collision(samples):
    model = arm.spec().compile()
    data = mujoco.MjData(model)
    for sample in samples[::10]:
        data.qpos = sample.q
        mujoco.mj_forward(model, data)
        assert data.ncon == 0
    last = {sample.target: sample for sample in samples}
    for index, target in enumerate(reach.TARGETS):
        data.qpos = last[index].q
        mujoco.mj_kinematics(model, data)
        tool, wanted = data.body(arm.TOOL), Rotation.from_euler("xyz", target.roll_pitch_yaw, degrees=True)
        if target.reachable:
            np.testing.assert_allclose(tool.xpos, target.position, atol=1e-4)
            np.testing.assert_allclose(tool.xmat, wanted.as_matrix().ravel(), atol=1e-3)
        else:
            # The arm is 0.89 m long from its shoulder. It stretches nearly all the way, and does not shake.
            gap = np.linalg.norm(np.subtract(target.position, [0, 0, 0.34])) - 0.89
            assert 0 < gap < np.linalg.norm(tool.xpos - target.position) < gap + 0.01
            assert np.abs(last[index].v).max() < 0.1


def test_headless_writes_files(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(reach, "TARGETS", reach.TARGETS[:1])
    monkeypatch.delattr(viz, "Viewer")
    assert main(["demo", "reach", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "joints.png"}
    assert "reached" in capsys.readouterr().out


def test_live_ends_by_itself_and_a_missed_target_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(reach, "TIME_PER_TARGET", 0.02)
    monkeypatch.setattr(viz.Viewer, "open_browser", lambda self: None)
    assert reach.main() == 1
    printed = capsys.readouterr().out
    assert "http://127.0.0.1" in printed and "MISSED" in printed


def test_a_failed_solve_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(reach, "DAMPING", -10.0)
    assert reach.main(headless=True) == 1
    assert "FAILED at 0.000 s, with NON_CONVEX" in capsys.readouterr().out


def test_without_pinocchio_it_gives_the_remedy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pinocchio", None)
    assert reach.main(headless=True) == 1
    assert "pip install pin" in capsys.readouterr().err
