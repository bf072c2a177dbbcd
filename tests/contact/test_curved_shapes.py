"""Cylinders, ellipsoids and height fields, beside closed forms, their support functions and MuJoCo."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial

from robodiff import contact
from robodiff.contact.geometry import groups_of
from robodiff.contact.internal import touches_of
from tests.contact.derivatives import assert_back_ends_agree, assert_matches_differences
from tests.contact.scenes import FLOOR, G, free, launched, run, scene, tilted_gravity
from tests.contact.test_shapes import ASSETS, CURVED, GEOMS, core_of, poses, two

TABLE = '<geom name="floor" type="box" size="9 9 .1" pos="0 0 -.1" friction="0"/>'
FIELD = '<geom name="floor" type="hfield" hfield="field" friction="0"/>'
WHEEL = 'type="cylinder" size=".05 .03" euler="90 0 0" mass="1" friction=".8"'


def field(heights, extent=1.0):
    """From (rows, columns) in m, the lowest at zero. The file lists the rows from the far side."""
    numbers = " ".join(map(str, heights[::-1].ravel()))
    shape = f'nrow="{len(heights)}" ncol="{heights.shape[1]}" size="{extent} {extent} {heights.max() or 1} .1"'
    return f'<asset><hfield name="field" {shape} elevation="{numbers}"/></asset>'


GROUNDS = {"plane": (FLOOR, ""), "box": (TABLE, ""), "field": (FIELD, field(np.zeros((41, 41)), 3))}


def on(ground, bodies):
    return scene(GROUNDS[ground][0] + bodies, GROUNDS[ground][1])


def support(world, data, geom):
    """Its height along each of (n, 3) directions."""
    kind, size, axes = world.structure.geom_type[geom], world.geom_size[geom], data.geom_xmat[geom].reshape(3, 3)
    if kind == "ellipsoid":
        return lambda n: n @ data.geom_xpos[geom] + np.linalg.norm(n @ axes * size, axis=-1)
    if kind == "cylinder":
        return lambda n: (
            n @ data.geom_xpos[geom]
            + size[0] * np.linalg.norm(n @ axes[:, :2], axis=-1)
            + size[1] * abs(n @ axes[:, 2])
        )
    points, radius = core_of(world, data, geom)
    return lambda n: (n @ points.T).max(axis=-1) + radius


@pytest.mark.parametrize(("first", "second"), [(a, b) for a in CURVED for b in GEOMS if (a, b) != CURVED[::-1]])
def test_no_direction_has_a_wider_gap_than_the_normal(first, second):
    world, rng = two(first, second), np.random.default_rng(1)
    model, simulator = world.to_mujoco(), contact.Simulator(world)
    data, spread, errors = mujoco.MjData(model), rng.normal(size=(2000, 3)), []
    for data.qpos in poses(rng, 60):
        mujoco.mj_kinematics(model, data)
        simulator.reset(contact.State.tree_unflatten(None, (data.qpos, np.zeros(12), 0)))
        assert simulator.step().status == contact.Status.SOLVED
        touches = touches_of(simulator)
        a, b = (support(world, data, geom) for geom in touches.geoms[0])
        trials = touches.normal[0] + np.logspace(-6, 2, len(spread))[:, None] * spread
        trials = np.vstack([touches.normal[0], trials / np.linalg.norm(trials, axis=1, keepdims=True)])
        gaps = -b(-trials) - a(trials)
        assert touches.distance.min() == pytest.approx(gaps[0], abs=5e-7)
        errors.append(gaps.max() - gaps[0])
    # In a deep overlap two ways out can be nearly as short, and the first search only tells them apart roughly.
    assert max(errors) < 1e-5 and np.quantile(errors, 0.9) < 1e-9


@pytest.mark.parametrize("ground", GROUNDS)
def test_a_cylinder_rolls_down_a_slope_at_two_thirds_of_the_pull(ground):
    gravity = tilted_gravity(0.3)
    path = run(on(ground, free("wheel", WHEEL, "-.9 .01 .05")).set(gravity=gravity), dt=0.002, controls=700)
    assert_allclose(path.qvel[:, 0], 2 / 3 * gravity[0] * 0.002 * np.arange(1, 701), rtol=1e-4)
    assert_allclose(path.qvel[:, 4] * 0.05, path.qvel[:, 0], atol=1e-5)
    assert_allclose(path.qpos[:, 1:3], np.tile([0.01, 0.05], (700, 1)), atol=2e-6)


@pytest.mark.parametrize("ground", GROUNDS)
def test_a_cylinder_stands_on_its_cap_until_its_weight_passes_the_rim(ground):
    world = on(ground, free("can", 'type="cylinder" size=".03 .1" friction="2"', "0.02 0.04 .1"))
    assert abs(run(world.set(gravity=tilted_gravity(0.2, 0.7))).qvel[-1]).max() < 1e-5
    assert run(world.set(gravity=tilted_gravity(0.29, 0.3))).qpos[-1, 2] == pytest.approx(0.1, abs=1e-4)
    assert run(world.set(gravity=tilted_gravity(0.31, 0.3))).qpos[-1, 2] < 0.05


@pytest.mark.parametrize("ground", GROUNDS)
def test_an_ellipsoid_rocks_at_the_frequency_of_its_curvature(ground):
    a, c = 0.08, 0.04
    world = on(ground, free("egg", f'type="ellipsoid" size="{a} .06 {c}" friction="1"', f"0.01 0.03 {c}"))
    path = run(world, launched(world, [0.02 * c, 0, 0], [0, 0.02, 0]), dt=0.0005, controls=2000)
    frequency = np.sqrt(G * (a * a / c - c) / ((a * a + c * c) / 5 + c * c))
    assert_allclose(path.qvel[:, 4], 0.02 * np.cos(frequency * 0.0005 * (np.arange(2000) + 0.5)), atol=1e-4)


def test_a_cylinder_rests_across_two_rails_and_in_the_groove_between_them():
    rails = "".join(f'<geom type="cylinder" size=".03 .2" pos="{x} 0 0" euler="90 0 0"/>' for x in (-0.04, 0.04))
    for turn, height in (("0 90 0", 0.05), ("90 0 0", 0.03)):
        path = run(scene(rails + free("log", f'type="cylinder" size=".02 .1" euler="{turn}"', "0 .01 .06")))
        assert path.qpos[-1, 2] == pytest.approx(height, abs=1e-6) and abs(path.qvel[-1]).max() < 1e-5


HILLS = 0.15 * np.random.default_rng(0).random((9, 12))
HILLS -= HILLS.min()


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_height_field_is_where_mujocos_rays_meet_it(backend):
    world = scene(
        FIELD.replace("/>", ' euler="5 0 30" pos=".1 0 0"/>') + free("ball", 'size=".0001" mass="1"', "0 0 1"),
        field(HILLS),
    )
    model = world.to_mujoco()
    data, down = mujoco.MjData(model), np.array([0, 0, -1.0])
    mujoco.mj_forward(model, data)
    for x, y in np.random.default_rng(1).uniform(-0.6, 0.6, (30, 2)):
        height = 0.9 - mujoco.mj_ray(model, data, np.array([x, y, 0.9]), down, None, 1, -1, np.zeros(1, np.int32))
        state = launched(world, position=[x, y, height])
        _, forces = contact.step_with_forces(world, state, model=contact.Dynamic(backend=backend))
        assert forces.distance.min() == pytest.approx(-1e-4, abs=1e-8)


def test_a_box_slides_over_the_seams_of_a_level_field_as_on_a_plane():
    box = free("box", 'type="box" size=".1 .07 .05" friction=".2"', "-.4 .02 .05")
    plane, seamed = (run(world, launched(world, [1.5, 0.4, 0])).qpos for world in (on("plane", box), on("field", box)))
    assert_allclose(seamed, plane, atol=1e-5)


@pytest.mark.parametrize("shape", GEOMS)
def test_every_shape_tumbles_over_hills_without_sinking(shape):
    world = scene(
        FIELD + free("it", GEOMS[shape] + ' friction=".7"', "-.3 0 .4"), field(HILLS) + f"<asset>{ASSETS}</asset>"
    )
    path = run(world, launched(world, [0.6, 0.1, -3], [3, 5, 1]), dt=0.002, controls=1000)
    assert path.forces.distance.min() > -1e-3 and path.qpos[:, 2].min() > 0.01


def test_a_height_field_on_a_lift_carries_a_ball():
    lift = (
        f'<body pos="3 0 1"><joint type="slide"/><inertial pos="0 0 0" mass="1e6" diaginertia="1 1 1"/>{FIELD}</body>'
    )
    world = scene(
        lift.replace("<body", '<body gravcomp="1"') + free("ball", 'size=".05"', "3.1 0 1.1"), field(0 * HILLS)
    )
    qpos = run(world, contact.State(world.qpos0, 0.2 * np.eye(7)[0])).qpos[-1]
    assert qpos[3] - qpos[0] == pytest.approx(1.05, abs=1e-8)


def test_a_peak_holds_up_a_wide_box():
    peak = np.pad([[0.2]], 2)
    assert run(scene(FIELD + free("box", 'type="box" size=".3 .3 .05"', "0 0 .3"), field(peak)), controls=40).qpos[
        -1, 2
    ] == pytest.approx(0.25)


def busy_ground(with_field):
    """A cylinder on its rim, an ellipsoid and a bouncing ball, with margins and every kind of friction."""
    ground = '<geom name="floor" type="plane" size="0 0 1" friction="0 0 0" margin=".002"/>'
    bodies = free("can", 'type="cylinder" size=".05 .02" euler="50 0 0" condim="6" friction=".5 .01 .002"', "0 0 .0532")
    bodies += free("egg", 'type="ellipsoid" size=".05 .04 .03" condim="4" friction=".6 .02"', ".3 0 .0321")
    bodies += free("ball", 'size=".03" friction=".2"', "-.3 .1 .04")
    slope = np.outer(np.ones(3), [0, 0.01, 0.03]) + np.outer([0, 0.02, 0], np.ones(3))
    if with_field:
        ground += FIELD.replace("floor", "hill").replace("/>", ' pos="-.5 0 -.015" contype="0" conaffinity="2"/>')
        bodies = bodies.replace('size=".03"', 'size=".03" contype="2" conaffinity="0"')
    world = scene(ground + bodies, field(slope, 0.5)).set(restitution={"ball": 0.6})
    qvel = np.r_[0.3, 0.1, -0.1, 1, 2, 3, -0.2, 0.1, 0, 0.5, 0.3, 8, 0.4, 0, -1.3, 2, 0, 1]
    return (
        world,
        contact.State(np.array(world.qpos0) + np.eye(21)[16] * 0.016 * with_field, qvel),
        np.zeros((8, 0)),
        np.float64(0.003),
        {},
    )


@pytest.mark.parametrize("with_field", [False, True])
@pytest.mark.parametrize(
    "model",
    [contact.Dynamic(), contact.Dynamic(coulomb=False), contact.Dynamic(smooth_motion=True)],
    ids=["coulomb", "convex", "smooth"],
)
def test_each_parameter_has_the_derivative_of_central_differences(model, with_field):
    assert_matches_differences(model, busy_ground(with_field), least_used=14)


@pytest.mark.slow
@pytest.mark.parametrize("coulomb", [True, False])
def test_the_back_ends_agree_on_the_ground(coulomb):
    world, *rest = busy_ground(with_field=False)
    assert_back_ends_agree(contact.Dynamic(coulomb=coulomb), (world, *rest))


@pytest.mark.parametrize(("shape", "most"), [("cylinder", 0.02), ("ellipsoid", 0.041)])
def test_the_hulls_of_the_jax_back_end_miss_by_no_more_than_the_manual_says(shape, most):
    (group,) = groups_of(two(shape, shape).structure)
    vertices = np.asarray(group.sides[0].hulls.vertices[0])[:, : 2 + (shape == "ellipsoid")]
    radii = np.r_[np.linalg.norm(vertices, axis=1), -spatial.ConvexHull(vertices).equations[:, -1]]
    assert abs(radii - 1).max() < most
