"""Inputs on which a simulator can be quietly wrong, on both back ends. Steps are 2 ms unless a test says otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from robodiff import Pose, collision, contact, rigid
from robodiff.contact import Status
from tests.contact.scenes import FLOOR, G, free, run, scene

DT = 0.002
WEIGHTLESS = '<option gravity="0 0 0"/>'


@pytest.fixture(params=["native", "jax"])
def model(request):
    return contact.Dynamic(backend=request.param)


def single(qpos, qvel):
    return contact.State(np.float32(qpos), qvel)


def two_boxes(ground, place, box, mu=0.2):
    """A box on two slabs, of which the second is the first mirrored in x. All sizes are halves."""
    slabs = "".join(f'<geom name="{name}" type="box" size="1 1 1" friction="0"/>' for name in ("near", "far"))
    world = scene(slabs + free("box", 'type="box" size=".05 .05 .05" mass="1"', "0 0 0"))
    world = world.set(size={"near": ground, "far": ground, "box": box}, friction={"box": mu})
    return dataclasses.replace(world, geom_pos=np.array([place, np.multiply(place, [-1, 1, 1]), [0, 0, 0]], float))


@pytest.mark.parametrize("half", [100.0, 3000.0])
def test_a_small_cube_stays_on_a_vast_box(model, half):
    world = two_boxes([half, half, 5], [-half, 0, -5], [0.025] * 3).set(inertia={"box": [0.0025 / 6] * 3})
    path = run(world, single([-half / 3, 7, 0.025, 1, 0, 0, 0], np.zeros(6)), DT, 400, model=model)
    assert abs(path.qpos[:, 2] - 0.025).max() < 2e-6 and abs(path.qvel).max() < 1e-3


def test_collision_finds_all_four_points_of_a_small_cube_on_a_vast_box():
    rng, shapes = np.random.default_rng(0), (collision.Polytope.box([200, 200, 10]), collision.Polytope.box([0.05] * 3))
    places = np.c_[rng.uniform(-90, 90, (50, 2)), np.full(50, 5.025)]
    turns = Rotation.from_rotvec(rng.normal(size=(50, 1)) * [0, 0, 1]).as_quat(scalar_first=True)
    ground, small = Pose(np.zeros(3, np.float32), np.float32([1, 0, 0, 0])), Pose(np.float32(places), np.float32(turns))
    for found in (
        collision.contacts(shapes[0], ground, shapes[1], small),
        collision.contacts(shapes[1], small, shapes[0], ground),
    ):
        assert found.valid.all() and abs(found.distance).max() < 2e-6


@pytest.mark.parametrize(("start", "speed"), [(-0.2, 1.2), (-0.1013, 0.9), (-0.3, 1.5)])
def test_a_cube_slides_over_a_flush_joint(model, start, speed):
    world = two_boxes([0.5, 0.5, 0.05], [-0.5, 0, -0.05], [0.05] * 3)
    path = run(world, single([start, 0, 0.05, 1, 0, 0, 0], [speed, 0, 0, 0, 0, 0]), DT, 400, model=model)
    assert path.qpos[-1, 0] - start == pytest.approx(speed**2 / (0.4 * G) - speed * DT / 2, abs=2e-4)
    assert abs(path.qpos[:, 2] - 0.05).max() < 2e-6


def test_a_cube_at_rest_against_a_flush_joint_is_not_held_by_it(model):
    world = two_boxes([0.5, 0.5, 0.05], [-0.5, 0, -0.05], [0.05] * 3, mu=0.0).set(gravity=[0.5, 0, -G])
    path = run(world, single([-0.05, 0, 0.05, 1, 0, 0, 0], np.zeros(6)), DT, 400, model=model)
    assert path.qvel[-1, 0] == pytest.approx(0.5 * 400 * DT, rel=0.01)


def table_and_ball():
    return scene('<geom type="box" size=".5 .5 .005" pos="-.5 0 -.005"/>' + free("ball", 'size=".02"', "0 0 1"))


@pytest.mark.parametrize("height", np.linspace(0.1, 0.11, 5))
def test_a_ball_that_passes_an_edge_is_untouched(model, height):
    path = run(table_and_ball(), single([0.021, 0, height, 1, 0, 0, 0], [0, 0, -5, 0, 0, 0]), DT, 40, model=model)
    assert not path.forces.force.any() and not path.qvel[:, [0, 1, 3, 4, 5]].any()


@pytest.mark.parametrize("speed", [5, 80, 2000])
def test_nothing_tunnels(model, speed):
    path = run(table_and_ball(), single([-0.3, 0, 0.1, 1, 0, 0, 0], [0, 0, -speed, 0, 0, 0]), DT, 40, model=model)
    assert path.qpos[-1, 2] == pytest.approx(0.02, abs=1e-5)


@pytest.mark.parametrize("model", ["native", pytest.param("jax", marks=pytest.mark.slow)], indirect=True)
def test_the_gradient_of_a_block_that_slides_and_spins(model):
    world = scene(FLOOR + free("block", 'type="box" size=".06 .04 .02" mass=".3" friction=".5"', "0 0 .02"))

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def travel(launch):
        qvel = jnp.zeros(6, launch.dtype).at[jnp.array([0, 5])].set(launch)
        return contact.rollout(world, contact.State(world.qpos0.astype(launch.dtype), qvel), 250, DT, model).qpos[-1, 0]

    launches = np.array([[0.4, 4], [0.9, -11], [0.1, 8], [1.5, 0.3]])
    values, slopes = travel((launches[:, None] + 1e-5 * np.r_[[[0, 0]], np.eye(2), -np.eye(2)]).reshape(-1, 2))
    values, slopes = values.reshape(-1, 5), slopes[::5]
    assert slopes[0, 0] == pytest.approx(0.081, abs=0.002)
    assert_allclose(slopes, (values[:, 1:3] - values[:, 3:]) / 2e-5, rtol=2e-3, atol=1e-6)
    assert_allclose(travel(np.float32(launches))[1][:, 0], slopes[:, 0], rtol=0.03)


def test_the_gradient_through_the_time_of_an_impact(model):
    disc = """<body><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/>
      <geom size=".2" mass="1" condim="1"/></body>"""
    world = scene(2 * disc, WEIGHTLESS)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def struck(start):
        state = contact.State(jnp.append(start, jnp.zeros(2)), [2, 0, 0, 0])
        return contact.rollout(world, state, 480, 1 / 480, model).qpos[-1, 2]

    def exact(start):
        squared_cosine = 1 - (start[1] / 0.4) ** 2
        return squared_cosine * (1 + (start[0] + 0.4 * jnp.sqrt(squared_cosine)) / 2)

    starts = np.array([[-1, 0.2], [-1.001, 0.2], [-1.003, 0.2], [-0.9, -0.35], [-1.1, 0.01]])
    values, slopes = struck(starts)
    assert slopes[0, 0] == pytest.approx(0.375, abs=1e-4)
    assert_allclose(values, jax.vmap(exact)(starts), atol=1e-4)
    assert_allclose(slopes, jax.vmap(jax.grad(exact))(starts), atol=1e-3)


SLAB = '<geom type="box" size=".075 .035 .004" mass=".18"/>'
SPINNERS = {
    "free": f"<body><freejoint/>{SLAB}</body>",
    "ball": f'<body><joint type="ball" pos=".01 .02 0"/>{SLAB}</body>',
    "welded": f'<body><freejoint/><geom size=".005"/><body pos=".03 0 .01" euler="5 10 20">{SLAB}</body></body>',
}


@pytest.mark.parametrize(("kind", "backend"), [*((kind, "native") for kind in SPINNERS), ("welded", "jax")])
def test_a_free_spin_keeps_its_energy(kind, backend):
    world = scene(SPINNERS[kind], WEIGHTLESS)
    qvel = np.r_[0, 0, 0, 5, 5, 60][-world.structure.nv :]
    path = run(world, single(world.qpos0, qvel), DT, 2500, model=contact.Dynamic(backend=backend))

    def spin_energy(qpos, qvel):
        mass = np.array(rigid.mass_matrix(world, rigid.kinematics(world, np.float64(qpos))))
        about_centre = mass if kind == "ball" else np.linalg.inv(np.linalg.inv(mass)[3:, 3:])
        return qvel[-3:] @ about_centre @ qvel[-3:]

    assert spin_energy(path.qpos[-1], path.qvel[-1]) == pytest.approx(spin_energy(world.qpos0, qvel), rel=1e-3)


def test_wheels_that_must_never_slip(model):
    wheels = "".join(
        f'<body pos="0 {y} 0"><joint name="{name}" axis="0 1 0"/><geom name="{name}" size=".035" mass=".1"/></body>'
        for name, y in (("left", 0.08), ("right", -0.08))
    )
    casters = "".join(f'<geom size=".01" pos="{x} 0 -.025" condim="1" priority="1"/>' for x in (-0.08, 0.08))
    chassis = f"""<body pos="0 0 .035"><freejoint/><geom type="box" size=".06 .04 .01" pos="-.02 0 0" mass="1"/>
      {casters}{wheels}</body>"""
    world = scene(
        FLOOR + chassis, '<actuator><velocity joint="left" kv="1"/><velocity joint="right" kv="1"/></actuator>'
    )
    for mu in (1e2, 1e4):
        gripping = world.set(friction={"left": mu, "right": mu})
        path = run(gripping, single(world.qpos0, np.zeros(8)), DT, np.tile([4.0, 6.0], (100, 1)), model=model)
        assert path.qvel[-1, 5] == pytest.approx(0.4375, rel=0.01)


def test_a_pair_that_nothing_can_move_leaves_a_load_shared_evenly(model):
    """Two wheels on one axle all but touch. One foot is lower by a rounding error, which must not decide."""
    wheels = "".join(
        f'<body pos="0 {y} 0"><joint axis="0 1 0"/><geom size=".035" mass=".1" condim="1" priority="1"/></body>'
        for y in (0.035 + 1e-7, -0.035 - 1e-7)
    )
    feet = "".join(
        f'<geom size=".035" pos="{place}" mass=".1" condim="1" priority="1"/>' for place in ("-.2 0 0", ".2 0 -1e-15")
    )
    world = scene(f'{FLOOR}<body pos="0 0 .035"><freejoint/>{feet}{wheels}</body>')
    forces = np.sort(abs(run(world, dt=DT, controls=1, model=model).forces.force[0, :, 2]))
    assert_allclose(forces[-4:], 0.1 * G, rtol=1e-4)


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_servo_that_is_too_weak_has_no_equilibrium(backend):
    lift = '<body><joint name="z" type="slide"/><geom size=".1" mass="5"/></body>'
    world = scene(lift, '<actuator><position joint="z" kp="100" forcerange="-1 1"/></actuator>')
    model = contact.Quasistatic(backend=backend)
    state = contact.step(world, single([0.3], [0]), model=model)
    assert state.status == Status.NO_EQUILIBRIUM and state.qpos == np.float32(0.3) and state.qvel == 0
    state = contact.step(world.set(gravity=[0, 0, -0.1]), single([0.3], [0]), model=model)
    assert state.status == Status.SOLVED and state.qpos[0] == pytest.approx(-0.005, abs=1e-5)


def test_a_load_that_is_too_heavy_comes_to_rest_on_the_floor():
    lift = '<body pos="0 0 2"><joint name="z" type="slide"/><geom size=".1" mass="5"/></body>'
    world = scene(FLOOR + lift, '<actuator><position joint="z" kp="100" forcerange="-1 1"/></actuator>')
    path = run(world, dt=DT, controls=3, model=contact.Quasistatic())
    assert_allclose(path.qpos[:, 0], -1.9, atol=1e-9)
    assert_allclose(path.forces.force[:, 0, 2], 5 * G - 1, rtol=1e-6)


@pytest.mark.parametrize("ratio", [1e3, 1e6])
def test_a_heavy_box_rests_on_a_light_one(ratio):
    boxes = (
        free(name, 'type="box" size=".05 .05 .05" mass="1"', place)
        for name, place in (("a", "0 0 .05"), ("b", ".02 0 .15"))
    )
    path = run(scene(FLOOR + "".join(boxes)).set(mass={"b": ratio}), dt=DT)
    assert_allclose(path.qpos[-1, 2::7], [0.05, 0.15], atol=1e-7)
