"""The two demos of the collision module."""

import re

import pytest

from robodiff.cli import main


def test_the_smoothed_normal_turns_where_the_exact_one_jumps(tmp_path, capsys):
    assert main(["demo", "normals", "--headless", "--out", str(tmp_path)]) == 0
    exact, smoothed = map(float, re.findall(r"([\d.]+) deg", capsys.readouterr().out))
    assert exact > 20 and smoothed < 2
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "normals.png"}


@pytest.mark.slow
def test_the_box_passes_through_the_window(tmp_path, capsys):
    assert main(["demo", "squeeze", "--headless", "--out", str(tmp_path)]) == 0
    after, before, off_centre = map(float, re.findall(r"(-?\d+) mm", capsys.readouterr().out))
    assert before < -100 and after > 10 and off_centre < 50
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "clearance.png"}
