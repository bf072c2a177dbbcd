import dataclasses
import re

import jax
import numpy as np
import pytest

from robodiff import contact, trajopt
from robodiff.cli import main
from robodiff.demos import cartpole as demo
from robodiff.robots import cartpole

SCENE = contact.Scene.from_mjcf(cartpole.MODEL)


@pytest.mark.slow
def test_only_smoothed_gradients_swing_the_pole_up(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(demo, "ITERATIONS", 32)
    assert main(["demo", "cartpole", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "convergence.png", "motion.png"}
    exact, barrier, randomized = map(float, re.findall(r"([\d.]+) rad from", capsys.readouterr().out))
    assert exact == 3.142 and barrier < 0.05 and randomized < 0.05


def rollout(scene, force, angle=0.0):
    """A plan of no iterations, which shares what the demo compiled."""
    problem = dataclasses.replace(cartpole.swing_up(scene), start=contact.State([0.0, angle], [0.0, 0.0]))
    return trajopt.ilqr(problem, np.full((cartpole.STEPS, 1), force), key=jax.random.key(0), max_iter=0)


def test_both_joints_stick_until_they_break_away():
    cart, pole = SCENE.dof_frictionloss
    angle = np.arcsin(pole / (0.3 * 9.81 * 0.3))
    assert abs(rollout(SCENE, 0.99 * cart, 0.99 * angle).states.qvel).max() < 1e-9
    assert rollout(SCENE, 0.0, 1.05 * angle).state(-1).qpos[1] < angle
    # The pole stays stuck, so all 1.3 kg move as one.
    speed = 0.01 * cart / 1.3 * cartpole.DT * cartpole.STEPS
    np.testing.assert_allclose(rollout(SCENE, 1.01 * cart).state(-1).qvel, [speed, 0], atol=1e-7)


def test_a_step_that_the_simulator_fails_fails_the_plan():
    broken = dataclasses.replace(SCENE, dof_armature=np.full(2, -10.0))
    assert rollout(broken, 5.0).status == trajopt.Status.FAILED_ROLLOUT


def test_the_finger_stalls_at_the_block_unless_its_geometry_is_smoothed(tmp_path, capsys):
    assert main(["demo", "corner", "--headless", "--out", str(tmp_path)]) == 0
    without, with_it = map(float, re.findall(r"([\d.]+) mm from", capsys.readouterr().out))
    assert without > 150 and with_it < 1
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "paths.png"}
