"""Closed forms for the default model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from robodiff import contact
from robodiff.contact import Status
from tests.contact.scenes import FLOOR, STEPS, G, cube, free, launched, run, scene, tilted_gravity

HEADINGS = np.radians([0, 10, 22.5, 45, 77, 135, 200])


@pytest.mark.parametrize("heading", HEADINGS)
def test_a_sliding_cube_stays_flat_and_stops_where_coulomb_says(heading):
    direction = np.array([np.cos(heading), np.sin(heading), 0])
    path = run(cube(), launched(cube(), 6 * direction))
    # Each step moves at its final speed, which takes half a step's travel off 3.67 m.
    assert_allclose(path.qpos[-1, :2], (36 / G - 0.015) * direction[:2], atol=1e-4)
    assert abs(path.qpos[:, 2] - 0.05).max() < 1e-6 and abs(path.qpos[:, 4:]).max() < 1e-5
    assert abs(path.qvel[-1]).max() < 1e-8
    assert_allclose(path.forces.force[50].sum(axis=0), G * np.array([0, 0, 1]) - 0.5 * G * direction, atol=1e-3)


def test_the_single_solve_lifts_it():
    path = run(cube(), launched(cube(), [6, 0, 0]), model=contact.Dynamic(coulomb=False))
    assert path.qpos[:, 2].max() - 0.05 > 0.005 and abs(path.qvel[-1]).max() < 1e-8


@pytest.mark.parametrize("heading", HEADINGS)
def test_an_incline_holds_just_below_the_slip_angle_and_not_just_above(heading):
    held = run(cube().set(gravity=tilted_gravity(0.498, heading)))
    assert abs(held.qpos[-1, :2]).max() < 1e-8
    slipping = run(cube().set(gravity=tilted_gravity(0.51, heading)))
    speed = STEPS * 0.005 * G * 0.01 / np.hypot(0.51, 1)
    assert_allclose(slipping.qvel[-1, :2], speed * np.array([np.cos(heading), np.sin(heading)]), atol=0.005 * speed)


def test_a_tall_box_tips_when_its_weight_passes_its_edge():
    def lean(slope):
        tall = cube(2.0).set(size={"box": [0.05, 0.05, 0.2]}, gravity=tilted_gravity(slope))
        path = run(tall, launched(tall, position=[0, 0, 0.2]))
        return Rotation.from_quat(path.qpos[-1, 3:], scalar_first=True).magnitude()

    assert lean(0.248) < 1e-8 and lean(0.252) == pytest.approx(np.pi / 2, abs=1e-3)


def test_a_spinning_cube_slows_by_the_friction_at_its_corners():
    path = run(cube(), launched(cube(), spin=[0, 0, 20]), dt=0.0002)
    assert path.qvel[-1, 5] == pytest.approx(20 - 0.06 * 0.5 * G * 0.05 * 2**0.5 / (0.01 / 6), rel=1e-3)


def test_a_ball_slides_and_then_rolls():
    ball = scene(FLOOR + free("ball", 'size=".1" friction=".3"', "0 0 .1"))
    path = run(ball, launched(ball, [2.1, 2.8, 0]))
    assert_allclose(path.qvel[-1, :3], [1.5, 2, 0], atol=1e-6)
    assert np.argmax(np.linalg.norm(path.qvel[:, :2], axis=1) < 2.5 + 1e-4) * 0.005 == pytest.approx(
        1 / (0.3 * G), abs=0.006
    )
    downhill = run(ball.set(gravity=tilted_gravity(0.5, 1.0)))
    assert np.linalg.norm(downhill.qvel[-1, :3]) == pytest.approx(1.5 * 5 / 7 * G * 0.5 / np.hypot(0.5, 1), rel=1e-6)


def test_tossed_cubes_come_to_rest_on_a_face_without_gaining_energy():
    rng = np.random.default_rng(0)
    for mu in (0.0, 0.2, 0.5, 1.0):
        for _ in range(5):
            start = launched(
                cube(), rng.normal(size=3), 5 * rng.normal(size=3), [0, 0, 0.25], Rotation.random(rng=rng).as_quat()
            )
            path = jax.device_get(contact.rollout(cube(mu), start, STEPS, 0.005))
            assert np.mean(path.status == Status.SOLVED) > 0.98 and path.status.max() <= Status.MAX_ITER
            energy = G * path.qpos[:, 2] + path.qvel**2 @ np.repeat([0.5, 0.01 / 12], 3)
            assert np.diff(energy).max() < 0.02 and path.forces.distance.min() > -1e-3
            assert mu == 0 or (abs(path.qpos[-1, 2] - 0.05) < 1e-7 and abs(path.qvel[-1]).max() < 1e-5)


def test_a_start_in_penetration_is_undone_without_a_launch():
    path = run(cube(), launched(cube(), position=[0, 0, 0.0], quaternion=[1, 0.1, 0.05, 0]))
    assert path.qpos[:, 2].max() < 0.06 and path.qpos[-1, 2] == pytest.approx(0.05, abs=1e-8)


GRIPPER = "".join(
    f'<body pos="{side * 0.03} 0 0"><joint name="{name}" type="slide" axis="{-side} 0 0"/>'
    f'<geom name="{name}" type="box" size=".01 .03 .03" mass=".1" friction=".7"/></body>'
    for name, side in (("left", -1), ("right", 1))
)


def test_a_gripped_block_does_not_creep_and_a_loose_one_slides():
    block = free("block", 'type="box" size=".02 .015 .015" mass=".045" friction=".7"', "0 0 0")
    world = scene(block + GRIPPER, '<actuator><motor joint="left"/><motor joint="right"/></actuator>')
    gripped = run(world, dt=0.01, controls=np.full((STEPS, 2), 12.0))
    assert abs(gripped.qpos[:, :3]).max() < 1e-9
    loose = run(world, dt=1e-4, controls=np.full((STEPS, 2), 0.25))
    assert loose.qvel[-1, 2] == pytest.approx(-0.03 * (G - 2 * 0.7 * 0.25 / 0.045), rel=1e-3)


def test_a_body_wedged_between_walls_is_recovered_and_finite():
    ceiling = '<geom name="ceiling" type="plane" size="0 0 1" pos="0 0 .19" zaxis="0 0 -1"/>'
    path = run(scene(FLOOR + ceiling + free("ball", 'size=".1"', "0 0 .1")), controls=20, worst=Status.RECOVERED)
    assert abs(path.qvel).max() <= 0.1 + 1e-6


def test_every_kind_of_geom_rests_on_a_table():
    asset = '<asset><mesh name="wedge" vertex="-.1 -.1 0  .1 -.1 0  0 .1 0  0 0 .1"/></asset>'
    lying = {"sphere": 'size=".05"', "capsule": 'type="capsule" size=".04 .1" zaxis="1 1 0"'}
    lying |= {"cylinder": 'type="cylinder" size=".03 .1" zaxis="1 0 0"', "mesh": 'type="mesh" mesh="wedge"'}
    bodies = "".join(free(name, geom, f"{k - 1.5} 0 .08") for k, (name, geom) in enumerate(lying.items()))
    world = scene('<geom name="table" type="box" size="3 1 .1" pos="0 0 -.1"/>' + bodies, asset)
    path = run(world, controls=60)
    assert_allclose(path.qpos[-1, 2::7], [0.05, 0.04, 0.03, 0], atol=1e-6)
    assert abs(path.qvel[-1]).max() < 1e-5
    assert abs(path.forces.force[-1, :, 2]).sum() == pytest.approx(G * world.body_mass.sum(), rel=1e-5)


@pytest.mark.slow
def test_a_small_budget_overflows_only_in_jax_and_when_a_contact_is_missed():
    balls = scene(FLOOR + "".join(free(f"ball{k}", 'size=".1"', f"{k} 0 {0.1 + 0.2 * (k > 3)}") for k in range(6)))
    path = run(balls, controls=45, model=contact.Dynamic(max_contacts=4, backend="jax"), worst=Status.CONTACT_OVERFLOW)
    assert not path.status[:35].any() and path.forces.force.shape == (45, 4, 3)
    path = run(balls, controls=45, model=contact.Dynamic(max_contacts=4))
    assert_allclose(path.qpos[-1, 2::7], 0.1, atol=1e-12)
    assert path.forces.force.shape == (45, 4, 3) and path.forces.force[-1, :, 2].all()


def test_single_precision_slides_as_far():
    start = launched(cube(), [3.6, 4.8, 0])
    path = run(cube(), contact.State(start.qpos.astype(np.float32), start.qvel))
    assert path.qpos.dtype == np.float32
    assert_allclose(path.qpos[-1, :3], [0.6 * 3.6547, 0.8 * 3.6547, 0.05], atol=2e-3)


def test_a_nan_is_reported():
    run(cube(), launched(cube(), [np.nan, 0, 0]), worst=Status.INVALID_DATA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, x: contact.step(s, x, [1.0]), r"control must have shape \(0,\), for a scene with no actuators"),
        (lambda s, x: contact.rollout(s, x, np.zeros(5)), r"controls must have shape \(steps, 0\)"),
        (lambda s, x: contact.step(s, contact.State(x.qpos[:6], x.qvel)), r"qpos must have shape \(7,\)"),
        (lambda s, x: contact.step(s, (x.qpos, x.qvel)), "state must be a contact.State"),
        (lambda s, x: contact.step(s, x, dt=0), "dt must be positive"),
        (lambda s, x: contact.step(s, x, model=contact.Dynamic), r"model must be contact.Dynamic\(\)"),
        (lambda s, x: contact.step(s, x, model=contact.Dynamic(smooth_motion=True)), "would have no effect"),
        (lambda s, x: contact.Dynamic(directions=5), "directions must be even"),
        (lambda s, x: contact.Quasistatic(regularization=0), "regularization must be a positive"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(cube(), cube().initial_state())
