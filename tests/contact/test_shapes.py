"""The kernels' collision detection, beside the exact distance between the hulls that Qhull gives."""

import itertools

import mujoco
import numpy as np
import pytest
from scipy import optimize, spatial
from scipy.spatial.transform import Rotation

from robodiff import contact
from robodiff.contact.internal import touches_of
from robodiff.rigid.internal import hull_points
from tests.contact.scenes import FLOOR, free, run, scene

POINTS = np.random.default_rng(0).normal(size=(300, 3))
POINTS *= [0.07, 0.05, 0.04] / np.linalg.norm(POINTS, axis=1, keepdims=True)
ASSETS = "".join(
    f'<mesh name="{name}" vertex="{" ".join(map(str, points.ravel()))}"/>'
    for name, points in (("pebble", POINTS), ("gem", POINTS[:9]))
)
GEOMS = {
    "sphere": 'size=".04"',
    "capsule": 'type="capsule" size=".02 .05"',
    "box": 'type="box" size=".06 .04 .02"',
    "cylinder": 'type="cylinder" size=".04 .02"',
    "ellipsoid": 'type="ellipsoid" size=".06 .04 .025"',
    "gem": 'type="mesh" mesh="gem"',
    "pebble": 'type="mesh" mesh="pebble"',
}
CURVED = ("cylinder", "ellipsoid")


def two(first, second):
    return scene(free("a", GEOMS[first], "0 0 0") + free("b", GEOMS[second], "0 0 0"), f"<asset>{ASSETS}</asset>")


def core_of(world, data, geom):
    """Its vertices in the world's frame, and the radius round them."""
    kind, size = world.structure.geom_type[geom], world.geom_size[geom]
    if kind == "mesh":
        local = hull_points(world.structure.source.compiled, world.structure.source.compiled.geom_dataid[geom])
    else:
        half = {"sphere": 0, "capsule": [0, 0, size[1]], "box": size}[kind]
        local = np.unique(np.array(list(itertools.product((-1.0, 1.0), repeat=3))) * half, axis=0)
    return data.geom_xpos[geom] + local @ data.geom_xmat[geom].reshape(3, 3).T, size[0] * (
        kind in ("sphere", "capsule")
    )


def signed_distance(first, second):
    differences = (second[:, None] - first).reshape(-1, 3)
    if len(differences) > 4:
        hull = spatial.ConvexHull(differences)
        if hull.equations[:, 3].max() < 1e-12:
            return hull.equations[:, 3].max()
        differences = differences[hull.vertices]
    weights = optimize.nnls(np.vstack([differences.T, np.full(len(differences), 0.1)]), [0, 0, 0, 0.1])[0]
    return np.linalg.norm(weights @ differences) / weights.sum()


def poses(rng, count):
    """Half are in line with each other, or nearly, where searches meet ties."""
    for index in range(count):
        turn, offset = Rotation.random(rng=rng), rng.normal(size=3) * rng.choice([0.03, 0.06])
        other = Rotation.random(rng=rng)
        if index % 2:
            tilt = Rotation.from_rotvec(rng.normal(size=3) * rng.choice([0, 1e-12, 1e-8, 1e-5, 1e-2]))
            other, offset = (
                turn * Rotation.create_group("O")[rng.integers(24)] * tilt,
                turn.apply(np.round(offset * 50) / 50),
            )
        yield np.r_[0, 0, 0, turn.as_quat(scalar_first=True), offset, other.as_quat(scalar_first=True)]


@pytest.mark.parametrize(
    ("first", "second"),
    list(itertools.combinations_with_replacement([name for name in GEOMS if name not in CURVED], 2)),
)
def test_the_nearest_point_has_the_signed_distance(first, second):
    world = two(first, second)
    model, simulator = world.to_mujoco(), contact.Simulator(world)
    data = mujoco.MjData(model)
    for data.qpos in poses(np.random.default_rng(1), 12 if first == "pebble" else 120):
        mujoco.mj_kinematics(model, data)
        simulator.reset(contact.State.tree_unflatten(None, (data.qpos, np.zeros(12), 0)))
        assert simulator.step().status == contact.Status.SOLVED
        touches = touches_of(simulator)
        (a, radius_a), (b, radius_b) = (core_of(world, data, geom) for geom in touches.geoms[0])
        expected, normal = signed_distance(a, b), touches.normal[0]
        assert touches.distance.min() + radius_a + radius_b == pytest.approx(expected, abs=5e-7)
        assert (b @ normal).min() - (a @ normal).max() == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations_with_replacement(GEOMS, 2)))
def test_a_collision_has_the_jacobian_of_central_differences(first, second):
    world, rng = two(first, second).set(gravity=[0, 0, 0], friction={"a": 0.4, "b": 0.4}), np.random.default_rng(2)
    model, simulator, checked = world.to_mujoco(), contact.Simulator(world, 0.005), 0

    def stepped(state, change):
        qpos = state.qpos.copy()
        mujoco.mj_integratePos(model, qpos, change[:12], 1.0)
        simulator.reset(contact.State.tree_unflatten(None, (qpos, state.qvel + change[12:], 0)))
        return simulator.step()

    for _ in range(4):
        turns = Rotation.random(2, rng=rng).as_quat(scalar_first=True)
        qvel = np.r_[0, 0, 0, rng.normal(size=3), -1, 0.1 * rng.normal(size=2), rng.normal(size=3)]
        simulator.reset(contact.State(np.r_[0, 0, 0, turns[0], 0.16, 0.01, 0, turns[1]], qvel))
        for _ in range(36):
            before, after = simulator.state, simulator.step()
            if simulator.forces().force.any() and checked < 12:
                change, checked = rng.normal(size=24), checked + 1
                predicted = simulator.jacobians()[0][12:] @ change
                # The longer difference may span a kink, and the shorter one has more rounding.
                slopes = [
                    (stepped(before, h * change).qvel - stepped(before, -h * change).qvel) / (2 * h)
                    for h in (1e-7, 1e-9)
                ]
                assert abs(slopes - predicted).max(axis=1).min() < 1e-3 * abs(predicted).max()
                simulator.reset(after)
    assert checked >= 4


def test_a_mesh_rests_on_its_full_hull_unless_that_is_cut_down():
    bodies = FLOOR + free("pebble", GEOMS["pebble"], "0 0 .05")
    xml = f"<mujoco><asset>{ASSETS}</asset><worldbody>{bodies}</worldbody></mujoco>"

    def lowest(**options):
        qpos = run(contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(xml), **options), controls=600).qpos[-1]
        return qpos[2] + Rotation.from_quat(qpos[3:], scalar_first=True).apply(POINTS)[:, 2].min()

    assert abs(lowest()) < 1e-5 and lowest(hull_vertices=8) < -1e-3


def test_a_heap_of_shapes_falls_with_no_deep_or_lasting_overlap():
    bodies = "".join(
        free(f"{name}{k}", geom, f"{0.01 * k} {0.004 * i} {0.1 + 0.16 * (i + 6 * k)}")
        for k in range(2)
        for i, (name, geom) in enumerate(own for own in GEOMS.items() if own[0] != "ellipsoid")
    )
    path = run(scene(FLOOR + bodies, f"<asset>{ASSETS}</asset>"), dt=0.002, controls=1000)
    # Some still tumble at the end, and a corner that turns can dip for a step.
    deepest = path.forces.distance.min(axis=1)
    assert deepest.min() > -3e-3 and np.median(deepest[-200:]) > -1e-4
    assert path.qpos[-1, 2::7].min() > 0.005 and path.qpos[-1, 2::7].max() < 0.3
