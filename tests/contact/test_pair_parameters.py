"""Restitution, torsional and rolling friction, and margins."""

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import contact, estimation
from tests.contact.scenes import FLOOR, G, cube, free, launched, run, scene

RADIUS = 0.05
BALL = scene(FLOOR + free("ball", f'size="{RADIUS}" mass="1"', f"0 0 {RADIUS}"))


@pytest.mark.parametrize("coulomb", [True, False])
@pytest.mark.parametrize("restitution", [0.5, 0.8, 1.0])
def test_each_bounce_keeps_the_square_of_the_restitution_of_its_height(restitution, coulomb):
    world = BALL.set(restitution={("ball", "floor"): restitution})
    path = run(world, launched(world, position=[0, 0, 1 + RADIUS]), 0.002, 1500, model=contact.Dynamic(coulomb=coulomb))
    tops = path.qpos[1:, 2][(path.qvel[:-1, 2] > 0) & (path.qvel[1:, 2] <= 0)][:3] - RADIUS
    assert_allclose(tops, restitution ** (2 * np.arange(1, 4)), rtol=0.01)


def test_a_bouncing_box_comes_to_rest():
    world = cube().set(restitution={"box": 0.6})
    path = run(world, launched(world, [0.2, 0, 0], [1, 2, 0], [0, 0, 0.4]), 0.002, 2000)
    assert path.qvel[:, 2].max() > 0.5 and abs(path.qvel[-1]).max() < 1e-8


@pytest.mark.parametrize(("kappa", "smooth_motion"), [(0.0, False), (1e-9, False), (1e-9, True)])
def test_a_bounce_has_the_derivatives_of_its_closed_form(kappa, smooth_motion):
    def simulated(height, restitution):
        world = BALL.set(restitution={"ball": restitution})
        start = contact.State(jax.numpy.array(world.qpos0).at[2].add(height), np.zeros(6))
        return (
            contact.rollout(world, start, 700, 0.001, contact.Dynamic(smooth_motion=smooth_motion), kappa).qpos[-1, 2]
            - RADIUS
        )

    def exact(height, restitution):
        fall = (2 * height / G) ** 0.5
        return restitution * G * fall * (0.7 - fall) - G * (0.7 - fall) ** 2 / 2

    assert_allclose(jax.grad(simulated, (0, 1))(1.0, 0.8), jax.grad(exact, (0, 1))(1.0, 0.8), rtol=0.02)


def test_two_balls_part_at_the_restitution_times_their_approach():
    world = scene(free("a", 'size=".05" mass="1"', "0 0 0") + free("b", 'size=".05" mass="3"', ".3 0 0"))
    world = world.set(gravity=[0, 0, 0], restitution={("a", "b"): 0.7})
    path = run(world, contact.State(world.qpos0, 2.0 * np.eye(12)[0]))
    assert_allclose(path.qvel[-1, [0, 6]], [2 * (1 - 3 * 0.7) / 4, 2 * 1.7 / 4], atol=1e-8)


def test_pair_parameters_survive_saving_and_loading(tmp_path):
    geoms = '<geom type="plane" size="0 0 1" margin=".001"/>' + free("ball", 'size=".1" condim="4"', "0 0 1")
    (tmp_path / "a.xml").write_text(f"<mujoco><worldbody>{geoms}</worldbody></mujoco>")
    world = contact.Scene.from_mjcf(tmp_path / "a.xml")
    assert world.get("restitution", "ball") == 0
    for restitution in (0.8, 0.3, 0.0):
        world = world.set(restitution={("ball", "plane"): restitution}, rolling_friction={"ball": 0.002})
        estimation.write_model(tmp_path / "b.xml", world)
        exported, world = contact.Scene.from_mujoco(world.to_mujoco()), contact.Scene.from_mjcf(tmp_path / "b.xml")
        for own in (exported, world):
            values = [own.get(name, "ball") for name in ("restitution", "torsional_friction", "rolling_friction")]
            assert [*values, *own.pair_margin, *own.pair_friction()] == [restitution, 0.005, 0.002, 0.001, 1]
    with pytest.warns(UserWarning, match="restitution"):
        BALL.set(restitution={"ball": 0.5}).to_mujoco()
    with pytest.raises(ValueError, match="from 0 to 1"):
        BALL.set(restitution={"ball": 1.1})


def test_torsional_friction_stops_a_spinning_ball():
    world = scene(
        FLOOR + free("ball", f'size="{RADIUS}" mass="1" condim="4" friction="1 .002" priority="1"', f"0 0 {RADIUS}")
    )
    path = run(world, launched(world, spin=[0, 0, 20]))
    expected = np.maximum(20 - 0.002 * G / (0.4 * RADIUS**2) * 0.005 * np.arange(1, 301), 0)
    assert_allclose(path.qvel[:, 5], expected, atol=1e-7)
    assert expected[-1] == 0 and abs(path.qvel[:, :5]).max() < 1e-9
    assert run(BALL, launched(BALL, spin=[0, 0, 20])).qvel[-1, 5] == pytest.approx(20)


@pytest.mark.parametrize("heading", [0, 0.6])
def test_rolling_friction_stops_a_rolling_ball(heading):
    world, along = BALL.set(rolling_friction={"ball": 0.005}), np.array([np.cos(heading), np.sin(heading), 0])
    path = run(world, launched(world, along, np.cross([0, 0, 1 / RADIUS], along)))
    assert_allclose(
        path.qvel[:, :3],
        np.outer(np.maximum(1 - 0.005 * G / (1.4 * RADIUS) * 0.005 * np.arange(1, 301), 0), along),
        atol=1e-7,
    )


def test_the_convex_model_stops_a_spin_too():
    world = BALL.set(torsional_friction={"ball": 0.002})
    spins = run(world, launched(world, spin=[0, 0, 20]), model=contact.Dynamic(coulomb=False)).qvel[:, 5]
    assert spins[99] == pytest.approx(20 - 0.002 * G / (0.4 * RADIUS**2) * 0.5, rel=0.02) and abs(spins[-1]) < 1e-6


@pytest.mark.parametrize(
    "more",
    [
        "",
        '<contact><pair geom1="floor" geom2="it" margin=".02" condim="6" friction=".3 .3 .2 .1 .1"/></contact>',
        '<option o_margin=".015" o_friction=".7 .7 .03 .02 .02"><flag override="enable"/></option>',
    ],
)
@pytest.mark.parametrize("ground", ['type="plane" size="0 0 1"', 'type="box" size="1 1 .1" pos="0 0 -.1"'])
def test_margins_and_frictions_are_mujocos(ground, more):
    box = free(
        "it", 'type="box" size=".05 .05 .05" margin=".004" gap=".001" condim="4" friction=".4 .02 .01"', "0 0 .08"
    )
    world = scene(f'<geom name="floor" {ground} margin=".003" friction=".5 .01 .03"/>' + box, more)
    model = world.to_mujoco()
    data = mujoco.MjData(model)
    data.qpos[2] = 0.05
    mujoco.mj_forward(model, data)
    first = data.contact[0]
    assert run(world).qpos[-1, 2] == pytest.approx(0.05 + first.includemargin, abs=1e-8)
    assert_allclose(
        [*world.pair_friction(), *world.pair_spin_friction[0]],
        first.friction[[0, 2, 3]] * (first.dim >= np.array([3, 4, 6])),
    )


def test_an_overlap_that_no_joint_can_change_is_part_of_the_model():
    puck = '<body pos="0 0 .04"><joint type="slide" axis="1 0 0"/><geom size=".05"/></body>'
    assert run(scene(FLOOR + puck), contact.State([0.0], [1.0])).qvel[-1, 0] == pytest.approx(1)
