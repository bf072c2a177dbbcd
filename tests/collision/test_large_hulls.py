"""GJK and EPA on hulls of any size, and smoothing over their nearby faces."""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from benchmarks.shape_pairs import coal_distances, coal_hull, nearly_touching, random_poses, round_cloud
from robodiff import Pose, collision, qp
from robodiff.collision import HalfSpace, Polytope
from tests.collision.helpers import CUBE, ORIGIN, corners, exact_distance, height_above, random_pairs, take

ANGLES = np.linspace(0, 2 * np.pi, 60, endpoint=False)
PRISM = Polytope.from_vertices([[np.cos(t) / 2, np.sin(t) / 2, z] for t in ANGLES for z in (-0.3, 0.3)])


@functools.cache
def pebble(count, seed=0):
    return Polytope.from_vertices(round_cloud(np.random.default_rng(seed), count))


def gap_along(a, pose_a, b, pose_b, normal):
    heights = [np.einsum("kvi,ki->kv", corners(*placed), normal) for placed in ((a, pose_a), (b, pose_b))]
    return heights[1].min(axis=1) - heights[0].max(axis=1)


@pytest.mark.parametrize("count", [100, 1000])
def test_they_agree_with_coal_apart_touching_and_deep_in_each_other(count):
    a, b, rng = pebble(count), pebble(count, 1), np.random.default_rng(0)
    pose_a, pose_b = random_poses(rng, 400, spread=0.6)
    pose_b = nearly_touching(rng, jax.device_get(collision.distance(a, pose_a, b, pose_b)), pose_b, 1.0)
    result = jax.device_get(collision.distance(a, pose_a, b, pose_b))
    assert not result.status.any() and result.distance.min() < -0.6 and result.distance.max() > 0.1
    expected = coal_distances([coal_hull(a.vertices)] * 400, pose_a, [coal_hull(b.vertices)] * 400, pose_b, 1e-10)
    assert_allclose(result.distance, expected, atol=1e-7)
    assert_allclose(result.distance, gap_along(a, pose_a, b, pose_b, result.normal), atol=1e-13)
    for placed in ((a, pose_a, result.point_a), (b, pose_b, result.point_b)):
        assert abs(height_above(*placed)).max() < 1e-9


def test_a_round_hull_in_the_middle_of_another_finds_the_best_of_thousands_of_ways_out():
    points = np.random.default_rng(0).normal(size=(2, 300, 3))
    a, b = map(Polytope.from_vertices, points / np.linalg.norm(points, axis=2, keepdims=True))
    result = collision.distance(a, ORIGIN, b, ORIGIN)
    assert result.status == qp.Status.SOLVED
    assert float(result.distance) == pytest.approx(exact_distance(a.vertices, b.vertices), abs=1e-12)


@pytest.mark.parametrize("shape", [Polytope.from_vertices(CUBE.vertices), PRISM], ids=["cube", "prism"])
def test_no_query_fails_on_nearly_parallel_faces(shape):
    rng, count = np.random.default_rng(0), 20_000
    turns = Rotation.from_rotvec(rng.normal(size=(count, 3)) * 10 ** rng.uniform(-16, -3, (count, 1)))
    places = rng.integers(-2, 3, (count, 3)) / 2 + rng.normal(size=(count, 3)) * 10 ** rng.uniform(-16, 0, (count, 1))
    poses = Pose(np.zeros((count, 3))), Pose(places, turns.as_quat(scalar_first=True))
    result = jax.device_get(collision.distance(shape, poses[0], shape, poses[1]))
    assert not result.status.any()
    assert_allclose(result.distance, gap_along(shape, poses[0], shape, poses[1], result.normal), atol=1e-13)
    for pose, points in zip(poses, result[1:3], strict=True):
        assert abs(height_above(shape, pose, points)).max() < 1e-6


def test_parallel_faces_meet_in_the_middle_in_either_floating_type():
    for dtype in (np.float64, np.float32):
        tilt = np.array([0.9, 0.1, 0.3, -0.2], dtype)
        above = Pose(np.zeros(3, dtype), tilt).apply(np.array([0.4, 0, 0.7], dtype))
        result = collision.distance(PRISM, Pose(np.zeros(3, dtype), tilt), PRISM, Pose(np.asarray(above), tilt))
        assert_allclose((result.point_a + result.point_b) / 2, above / 2, atol=1e-4)


def outputs(backend, a, b, kappa, point):
    placed = a.scaled(point[14:]), Pose(point[:3], point[3:7]), b, Pose(point[7:10], point[10:14])
    return collision.distance(*placed, kappa, backend)


@functools.partial(jax.jit, static_argnums=0)
def with_tangents(backend, a, b, kappa, points, direction):
    return jax.jvp(jax.vmap(functools.partial(outputs, backend, a, b, kappa)), (points,), (direction,))


def samples(count):
    rng = np.random.default_rng(0)
    return np.c_[0.5 * rng.normal(size=(count, 14)), rng.uniform(0.7, 1.3, (count, 3))], rng.normal(size=(count, 17))


@pytest.mark.parametrize("kappa", [0.0, 1e-3])
def test_derivatives_match_finite_differences(kappa):
    points, direction = samples(100)
    run = functools.partial(with_tangents, "auto", pebble(200), PRISM, kappa)
    (result, change), (ahead, _), (behind, _) = (run(points + h * direction, direction) for h in (0, 1e-7, -1e-7))
    assert not result.status.any()
    # Under smoothing, only the normal's value is smoothed too.
    for name in ("normal",) if kappa else ("distance", "point_a", "point_b", "normal"):
        expected = (getattr(ahead, name) - getattr(behind, name)) / 2e-7
        assert_allclose(getattr(change, name), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_back_ends_agree_in_values_and_derivatives():
    for kappa in (0.0, 1e-3):
        ours, theirs = (with_tangents(own, pebble(30), pebble(12), kappa, *samples(100)) for own in ("native", "jax"))
        for first, second in zip(ours, theirs, strict=True):
            assert not ours[0].status.any() and not theirs[0].status.any()
            for a, b in zip(first[:4], second[:4], strict=True):
                assert_allclose(a, b, rtol=1e-5, atol=1e-6)


def test_the_smoothed_normal_turns_round_the_rim_of_a_large_hull_and_tends_to_the_exact_one():
    along, ball = np.linspace(-0.2, 0.2, 2001), Polytope.sphere(0.002)
    # Just clear of it: up the side, round the rim and along the top.
    path = Pose(np.c_[0.503 - np.maximum(along, 0), np.full(2001, 0.01), 0.303 + np.minimum(along, 0)])
    exact, smooth, fine = (collision.distance(PRISM, ORIGIN, ball, path, kappa) for kappa in (0.0, 1e-5, 1e-14))
    turns = [np.linalg.norm(np.diff(own.normal, axis=0), axis=1).max() for own in (exact, smooth)]
    assert turns[1] < turns[0] / 2 and not smooth.status.any()
    # At each end, 24 faces still push sideways, by about kappa over 0.2 each.
    assert_allclose(smooth.normal[np.array([0, -1])], exact.normal[np.array([0, -1])], atol=0.15)
    assert_allclose(fine.normal, exact.normal, atol=1e-3)
    np.testing.assert_array_equal(smooth.distance, exact.distance)


def test_a_shape_is_smoothed_alike_alone_and_among_larger_ones():
    shapes = [pebble(12), Polytope.capsule(0.1, 0.5), CUBE, pebble(200)]
    poses, pairs = random_poses(np.random.default_rng(1), 4, spread=1.5)[0], [(0, 1), (2, 0), (3, 2)]
    together = collision.pairwise_distance(collision.stack(shapes), poses, pairs, 1e-3)
    for normal, (i, j) in zip(together.normal, pairs, strict=True):
        assert_allclose(
            normal, collision.distance(shapes[i], take(poses, i), shapes[j], take(poses, j), 1e-3).normal, atol=1e-8
        )


def test_a_large_hull_stands_on_its_rim():
    result = collision.contacts(HalfSpace(), ORIGIN, PRISM, Pose([0, 0, 0.29]))
    assert result.valid.all()
    assert_allclose(result.distance, -0.01, atol=1e-12)
    assert_allclose(np.linalg.norm(result.position[:, :2], axis=1), 0.5)
    assert_allclose(result.position[:, :2].mean(axis=0), 0, atol=0.03)


@pytest.mark.parametrize(
    "spoil", [lambda graph: 2 * graph, lambda graph: 0 * graph, lambda graph: graph * np.nan, np.flip]
)
def test_a_hull_whose_graph_was_changed_is_invalid(spoil):
    shape = dataclasses.replace(PRISM, hull=PRISM.hull._replace(graph=spoil(PRISM.hull.graph)))
    result = collision.distance(shape, ORIGIN, CUBE, Pose([2, 0, 0]))
    assert result.status == qp.Status.INVALID_DATA and np.isnan(result.distance)


def test_a_hull_that_an_earlier_release_pickled_still_answers():
    a, pose_a, b, pose_b = take(random_pairs("hulls", 1), 0)
    old = pickle.loads(pickle.dumps(dataclasses.replace(a, hull=type(a.hull)(*a.hull[:7]), primitive=None)))
    assert_allclose(*(collision.distance(own, pose_a, b, pose_b).distance for own in (old, a)), atol=1e-12)
