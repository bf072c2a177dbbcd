import re

import pytest

from robodiff.cli import main
from robodiff.demos import push, stack


def run(name, folder, capsys):
    assert main(["demo", name, "--headless", "--out", str(folder)]) == 0
    assert sorted(path.suffix for path in folder.iterdir()) == [".html", ".png"]
    return capsys.readouterr().out


def test_exact_gradients_stall_where_smoothed_ones_converge(tmp_path, capsys):
    assert re.findall(r"(\d) arrived", run("block", tmp_path, capsys)) == ["2", "6"]


@pytest.mark.slow
def test_the_tower_settles_and_topples(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(stack, "STEPS", 300)
    printed = run("stack", tmp_path, capsys)
    assert "stood at 0.4500 m" in printed and float(re.search(r"at most ([\d.]+) mm", printed)[1]) < 1


@pytest.mark.slow
def test_the_arm_pushes_the_box_as_in_mujoco(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(push, "DT", 0.01)
    moved, turned, apart, turned_apart = map(float, re.findall(r"(-?[\d.]+) (?:mm|deg)", run("push", tmp_path, capsys)))
    assert moved > 150 and turned < -15 and apart < 10 and turned_apart < 5
