import functools

import coal
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.shape_pairs import coal_distances, coal_hull, random_poses
from robodiff import Pose, collision, qp
from robodiff.collision import HalfSpace, Polytope
from tests.collision.helpers import COUNT, CUBE, ORIGIN, corners, exact_distance, height_above, random_pairs, take


@pytest.mark.parametrize("unit", [1.0, 1000.0], ids=["m", "mm"])
@pytest.mark.parametrize("kind", ["boxes", "hulls"])
def test_ten_thousand_random_pairs_agree_with_coal(kind, unit):
    a, pose_a, b, pose_b = random_pairs(kind, int(unit), unit)
    result = jax.device_get(collision.distance(a, pose_a, b, pose_b))
    # coal gets them in metres, as hulls: it has its own errors of up to 1e-6 on its Box, and fails in millimetres.
    peers = [[coal_hull(points / unit) for points in shape.vertices] for shape in (a, b)]
    in_metres = [Pose(pose.position / unit, pose.quaternion) for pose in (pose_a, pose_b)]
    expected = coal_distances(peers[0], in_metres[0], peers[1], in_metres[1], 1e-9)
    disputed = np.flatnonzero(abs(result.distance / unit - expected) > 1e-7)
    assert len(disputed) <= 3 and 0.3 < np.mean(expected < 0) < 0.7
    world_a, world_b = corners(a, pose_a), corners(b, pose_b)
    for k in [*disputed, *range(60)]:
        assert abs(result.distance[k] - exact_distance(world_a[k], world_b[k])) < 1e-11 * unit

    assert (result.status == qp.Status.SOLVED).all()
    assert_allclose(result.point_b - result.point_a, result.distance[:, None] * result.normal, atol=1e-12 * unit)
    for placed in ((a, pose_a, result.point_a), (b, pose_b, result.point_b)):
        off_surface = abs(height_above(*placed)) / unit
        assert np.percentile(off_surface, 95) < 1e-9 and off_surface.max() < (1e-7 if kind == "boxes" else 3e-5)


@pytest.mark.parametrize("kind", ["boxes", "hulls"])
def test_swapped_shapes_have_the_same_distance_and_the_opposite_normal(kind):
    a, pose_a, b, pose_b = random_pairs(kind, 1)
    forth, back = collision.distance(a, pose_a, b, pose_b), collision.distance(b, pose_b, a, pose_a)
    assert_allclose(forth.distance, back.distance, atol=1e-13)
    clear = abs(forth.distance) > 1e-6
    assert_allclose(forth.normal[clear], -back.normal[clear], atol=1e-7)


@pytest.mark.parametrize("axis", range(3))
def test_parallel_faces(axis):
    direction = np.eye(3)[axis]
    result = collision.distance(CUBE, ORIGIN, CUBE, Pose(4 * direction))
    assert result.distance == 3 and result.status == qp.Status.SOLVED
    assert_allclose([result.point_a, result.point_b, result.normal], np.outer([0.5, 3.5, 1], direction), atol=1e-9)


def test_parallel_faces_that_overhang_meet_in_the_middle_of_their_overlap():
    result = collision.distance(CUBE, ORIGIN, CUBE, Pose([0.6, -0.2, 0.9]))
    assert_allclose([result.point_a, result.point_b], [[0.3, -0.1, 0.5], [0.3, -0.1, 0.4]], atol=1e-12)


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_a_thin_plate(backend):
    pose = Pose([0.192074, -0.27787, 0.273546], [0.672811, 0.340674, 0.155066, 0.638138])
    plate, brick = Polytope.box([2.75, 6, 0.05]), Polytope.box([0.424, 0.15, 0.1686])
    plate = Polytope.from_vertices(plate.vertices)  # two boxes would need no QP
    result = collision.distance(plate, Pose([1.625, 0, 0.5]), brick, pose, backend=backend)
    assert float(result.distance) == pytest.approx(0.0535162, abs=1e-6) and result.status == qp.Status.SOLVED
    assert abs(height_above(brick, pose, result.point_b)) < 1e-9


@pytest.mark.parametrize("shift", [0.5, 3.0], ids=["on a face", "outside"])
def test_the_origin_need_not_be_inside(shift):
    moved = Polytope.from_halfspaces(CUBE.normals, CUBE.offsets + CUBE.normals @ [shift, 0, 0])
    result = collision.distance(moved, Pose([-shift, 0, 0]), moved, Pose([2 - shift, 2, 0]))
    assert_allclose([result.distance, *result.normal], [2**0.5, 0.5**0.5, 0.5**0.5, 0], atol=1e-12)


def test_spheres_capsules_and_boxes_in_one_batch_agree_with_coal():
    rng = np.random.default_rng(0)
    ours = [Polytope.sphere(0.3), Polytope.capsule(0.2, 0.9), Polytope.box([0.4, 0.7, 1.0]), CUBE.rounded(0.1)]
    peers = [coal.Sphere(0.3), coal.Capsule(0.2, 0.9), coal.Box(0.4, 0.7, 1.0), coal.Box(1, 1, 1)]
    peers[3].setSweptSphereRadius(0.1)
    i, j = rng.integers(4, size=(2, 400))
    pose_a, pose_b = random_poses(rng, 400)
    expected = coal_distances([peers[k] for k in i], pose_a, [peers[k] for k in j], pose_b, 1e-10)
    with_a_hull = collision.stack([*ours, Polytope.from_vertices(CUBE.vertices)])
    for batch in (collision.stack(ours), with_a_hull):
        result = collision.distance(take(batch, i), pose_a, take(batch, j), pose_b)
        assert (result.status == qp.Status.SOLVED).all()
        assert_allclose(result.distance, expected, atol=2e-6)
        on_sphere = np.linalg.norm(result.point_a - pose_a.position, axis=1)[i == 0]
        assert_allclose(on_sphere, 0.3, atol=1e-9)


def test_a_half_space_on_either_side():
    ground, tilted = HalfSpace([0, 0, 2], offset=1), Pose([100.0, -50, 3], [np.cos(np.pi / 8), np.sin(np.pi / 8), 0, 0])
    result = collision.distance(CUBE, tilted, ground, Pose([0, 0, 1.0]))
    assert_allclose([result.distance, *result.normal], [1.5 - 0.5**0.5, 0, 0, -1], atol=1e-12)
    assert_allclose(result.point_b, [100, -50, 1.5], atol=1e-8)


def test_polygons_agree_with_the_prisms_on_them():
    rng = np.random.default_rng(0)
    outline = rng.normal(size=(7, 2))
    polygon, prism = (
        Polytope.from_vertices(outline),
        Polytope.from_vertices(np.r_[np.c_[outline, np.full(7, 50)], np.c_[outline, np.full(7, -50)]]),
    )
    positions, angles = 2 * rng.normal(size=(40, 2)), rng.uniform(0, 7, 40)
    lifted = Pose(np.c_[positions, np.zeros(40)], angle=angles)
    for flat, solid in ((polygon, prism), (Polytope.box([1, 2]), Polytope.box([1, 2, 100]))):
        result = collision.distance(flat, Pose([0, 0]), flat, Pose(positions, angle=angles))
        expected = [exact_distance(solid.vertices, moved) for moved in corners(solid, lifted)]
        assert_allclose(result.distance, expected, atol=1e-11)
        assert_allclose(height_above(flat, Pose([0, 0]), result.point_a), 0, atol=1e-8)


def test_a_nan_pose_spoils_its_own_pair_alone():
    a, pose_a, b, pose_b = random_pairs("boxes", 1)
    spoilt = jax.tree.map(lambda array: np.where(np.arange(COUNT)[:, None] == 7, np.nan, array), pose_b)
    good, bad = collision.distance(a, pose_a, b, pose_b), collision.distance(a, pose_a, b, spoilt)
    assert bad.status[7] == qp.Status.INVALID_DATA and np.isnan(bad.distance[7])
    for before, after in zip(good, bad, strict=True):
        np.testing.assert_array_equal(np.delete(before, 7, axis=0), np.delete(after, 7, axis=0))


def test_many_shapes_of_all_kinds_in_one_call():
    shapes = [Polytope.sphere(0.5), HalfSpace(), Polytope.from_vertices(CUBE.vertices), CUBE]
    poses = [Pose([0, 0, 2.0]), ORIGIN, Pose([3, 0, 2.0]), Pose([0, 1.5, 2.0])]
    result = collision.pairwise_distance(shapes, poses)
    assert_allclose(result.distance, [1.5, 2, 0.5, 1.5, 1.5, np.hypot(2, 0.5)], atol=1e-12)
    assert_allclose(result.normal[:4], [[0, 0, -1], [1, 0, 0], [0, 1, 0], [0, 0, 1]], atol=1e-12)
    listed = collision.pairwise_distance(Polytope.box(np.ones((3, 3))), Pose(np.diag([2.0, 0, 5])), [(2, 1), (1, 0)])
    assert_allclose(listed.distance, [4, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: collision.distance(CUBE, ORIGIN, CUBE, [0, 0, 0]), "pose_b must be a robodiff.Pose"),
        (lambda: collision.distance(ORIGIN, CUBE, CUBE, ORIGIN), "a must be a collision.Polytope"),
        (lambda: collision.distance(CUBE, ORIGIN, CUBE, Pose([0, 0])), r"one dimension, but have \(3, 3, 3, 2\)"),
        (lambda: collision.distance(HalfSpace(), ORIGIN, HalfSpace(), ORIGIN), "two half-spaces"),
        (lambda: collision.distance(CUBE, ORIGIN, CUBE, ORIGIN, kappa=-1), "kappa must be"),
        (lambda: collision.distance(CUBE, Pose(np.ones((2, 3))), CUBE, Pose(np.ones((5, 3)))), "batches .* differ"),
        (lambda: collision.pairwise_distance([CUBE] * 2, [ORIGIN] * 2, [(0, 2)]), "indices from 0 to 1"),
        (lambda: collision.pairwise_distance([CUBE] * 2, [ORIGIN] * 3), r"batch of \(2,\)"),
        (lambda: collision.touching_scale(CUBE, ORIGIN, Polytope.sphere(1), ORIGIN), "not rounded"),
        (lambda: Pose([0, 0, 0], [0, 0, 0, 0]), "must not be zero"),
        (lambda: Pose([0, 0], [1, 1, 0, 0]), "turns only about z"),
        (lambda: Pose([0, 0], 0.3), "or pass angle="),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "other", [CUBE, Polytope.from_vertices(np.eye(4, 3)), HalfSpace()], ids=["box", "hull", "ground"]
)
def test_results_have_the_type_of_the_positions(other):
    pose = Pose(np.ones(3, np.float32))
    queries = [functools.partial(collision.distance, kappa=0.01), collision.contacts, collision.touching_scale]
    for query in queries[: 2 if isinstance(other, HalfSpace) else 3]:
        result = jax.eval_shape(functools.partial(query, CUBE, pose, other, pose))
        assert {array.dtype.name for array in result} - {"int32", "bool"} == {"float32"}
