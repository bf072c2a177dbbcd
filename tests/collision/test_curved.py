"""Cylinders and ellipsoids."""

import functools

import coal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.shape_pairs import coal_distances, random_poses
from robodiff import Pose, collision, qp
from robodiff.collision import HalfSpace, Polytope
from tests.collision.helpers import CUBE, ORIGIN, take

CAN, EGG = Polytope.cylinder(0.3, 0.8), Polytope.ellipsoid([0.2, 0.4, 0.6])
LYING = [0.5**0.5, 0, 0.5**0.5, 0]


def test_every_pairing_agrees_with_coal():
    ours = collision.stack([CAN, EGG, CUBE, Polytope.capsule(0.2, 0.9), Polytope.sphere(0.3)])
    peers = [
        coal.Cylinder(0.3, 0.8),
        coal.Ellipsoid(0.2, 0.4, 0.6),
        coal.Box(1, 1, 1),
        coal.Capsule(0.2, 0.9),
        coal.Sphere(0.3),
    ]
    rng = np.random.default_rng(0)
    (pose_a, pose_b), i, j = random_poses(rng, 1000), rng.integers(2, size=1000), rng.integers(5, size=1000)
    result = jax.device_get(collision.distance(take(ours, i), pose_a, take(ours, j), pose_b))
    expected = coal_distances([peers[k] for k in i], pose_a, [peers[k] for k in j], pose_b, 1e-10)
    assert not result.status.any() and 0.2 < np.mean(expected < 0) < 0.8
    assert_allclose(result.distance[expected > 0], expected[expected > 0], atol=1e-8)

    def gaps_along(normals):
        """coal fails in some overlaps. There, the distance is the gap along the normal, and along none is it wider."""
        gaps = np.einsum("kni,ki->kn", normals, pose_b.position - pose_a.position)
        for kinds, pose in ((i, pose_a), (j, pose_b)):
            x, y, z = np.einsum("kni,kij->jkn", normals, pose.rotation)
            of_egg = np.sqrt((0.2 * x) ** 2 + (0.4 * y) ** 2 + (0.6 * z) ** 2)
            reaches = (
                0.3 * np.hypot(x, y) + 0.4 * abs(z),
                of_egg,
                (abs(x) + abs(y) + abs(z)) / 2,
                0.2 + 0.45 * abs(z),
                0.3,
            )
            gaps -= np.choose(kinds[:, None], reaches)
        return gaps

    assert_allclose(gaps_along(result.normal[:, None])[:, 0], result.distance, atol=1e-13)
    tried = result.normal[:, None] + rng.normal(size=(1000, 1000, 3)) * np.geomspace(1e-7, 100, 1000)[:, None]
    assert np.all(
        gaps_along(tried / np.linalg.norm(tried, axis=2, keepdims=True)).max(axis=1) < result.distance + 1e-11
    )
    local = np.einsum("kji,kj->ki", pose_a.rotation, result.point_a - pose_a.position)
    assert_allclose(np.linalg.norm(local[i == 1] / [0.2, 0.4, 0.6], axis=1), 1, atol=1e-7)


@pytest.mark.slow
def test_their_reach_over_the_ground_and_its_hessian_have_closed_forms():
    def lowest(x, make):
        return collision.distance(HalfSpace(), ORIGIN, make(x[4:]), Pose(jnp.zeros(3), x[:4])).distance

    def up(x):
        return Pose(jnp.zeros(3), x[:4]).rotation[2] * x[4:]

    x = np.array([0.8, 0.3, -0.4, 0.2, 0.2, 0.4, 0.6])
    forms = [
        (Polytope.ellipsoid, lambda x: -jnp.linalg.norm(up(x))),
        (Polytope.cylinder(1.0, 2.0).scaled, lambda x: -jnp.linalg.norm(up(x)[:2]) - abs(up(x)[2])),
    ]
    for make, expected in forms:
        found = functools.partial(lowest, make=make)
        assert_allclose(found(x), expected(x), atol=1e-14)
        assert_allclose(jax.jit(jax.hessian(found))(x), jax.hessian(expected)(x), atol=1e-10)


@jax.jit
def with_tangents(kinds, kappa, points, direction):
    def outputs(kinds, point):
        shapes = collision.stack(
            [Polytope.cylinder(point[14] / 3, point[15]), Polytope.ellipsoid(point[16:] / 2), CUBE]
        )
        placed = (
            take(shapes, kinds[0]),
            Pose(point[:3], point[3:7]),
            take(shapes, kinds[1]),
            Pose(point[7:10], point[10:14]),
        )
        touch = collision.contacts(*placed)
        patch = jnp.where(touch.valid[:, None], jnp.column_stack([touch.distance, touch.position]), 0)
        return (
            collision.distance(*placed, kappa),
            patch.sum(axis=0),
            jnp.where(touch.valid, touch.distance, np.inf).min(),
        )

    return jax.jvp(lambda points: jax.vmap(outputs)(kinds, points), (points,), (direction,))


@pytest.fixture(scope="module")
def run():
    rng = np.random.default_rng(0)
    points = np.c_[0.4 * rng.normal(size=(150, 14)), rng.uniform(0.6, 1.3, (150, 5))]
    kinds, direction = np.c_[rng.integers(2, size=150), rng.integers(3, size=150)], rng.normal(size=points.shape)
    return lambda kappa, step=0.0: jax.device_get(with_tangents(kinds, kappa, points + step * direction, direction))


def test_derivatives_match_finite_differences(run):
    ((result, _, least), (change, patch_change, _)), (ahead, _), (behind, _) = (run(0.0, h) for h in (0.0, 1e-5, -1e-5))
    assert not result.status.any()
    assert_allclose(least, result.distance, atol=1e-8)
    for found, after, before in zip(change[:4], ahead[0], behind[0], strict=False):
        assert_allclose(found, (after - before) / 2e-5, rtol=1e-4, atol=1e-4)
    # A point may come or go between the two.
    is_steady = abs(ahead[1] - behind[1]).max(axis=1) < 0.01
    assert is_steady.mean() > 0.95
    assert_allclose(patch_change[is_steady], (ahead[1] - behind[1])[is_steady] / 2e-5, rtol=1e-3, atol=1e-3)


def test_smoothing_is_differentiable_and_vanishes_with_kappa(run):
    ((result, *_), (change, *_)), ((ahead, *_), _), ((behind, *_), _) = (run(1e-3, h) for h in (0.0, 1e-5, -1e-5))
    assert not result.status.any()
    assert_allclose(change.normal, (ahead.normal - behind.normal) / 2e-5, rtol=2e-3, atol=2e-3)
    for exact, fine in zip(run(0.0), run(1e-12), strict=True):
        assert_allclose(fine[0].distance, exact[0].distance, atol=1e-4)
        assert_allclose(fine[0].normal, exact[0].normal, rtol=1e-3, atol=1e-3)


def test_the_smoothed_normal_turns_round_a_rim():
    along = np.linspace(-0.15, 0.15, 301)
    path = Pose(np.c_[0.302 - np.maximum(along, 0), np.zeros(301), 0.402 + np.minimum(along, 0)])
    normals = [collision.distance(CAN, ORIGIN, Polytope.sphere(1e-3), path, kappa).normal for kappa in (0.0, 1e-3)]
    exact, smooth = (np.diff(np.arctan2(normal[:, 2], normal[:, 0])) for normal in normals)
    assert exact.max() > 0.3 and 0 < smooth.min() < smooth.max() < 0.03 and smooth.sum() > 1.2


@pytest.mark.parametrize(
    ("pose", "gap", "middle"),
    [
        (Pose([0.2, 0, 1]), 0.2, [0.1, 0, 0.5]),
        (Pose([0.7, 0, 0.2]), 0.1, [0.35, 0, 0.1]),
        (Pose([0.599, 0, 0.8]), 0, [0.2995, 0, 0.4]),
    ],
    ids=["cap on cap", "side by side", "rims that barely overlap"],
)
def test_parallel_cylinders_meet_in_the_middle(pose, gap, middle):
    result = collision.distance(CAN, ORIGIN, CAN, pose)
    assert result.status == qp.Status.SOLVED and float(result.distance) == pytest.approx(gap, abs=1e-11)
    assert_allclose((result.point_a + result.point_b) / 2, middle, atol=1e-5)


def test_a_cylinder_rests_on_four_points_or_on_two():
    standing, lying = (
        collision.contacts(HalfSpace(), ORIGIN, CAN, pose) for pose in (Pose([0, 0, 0.4]), Pose([0, 0, 0.3], LYING))
    )
    assert_allclose(np.linalg.norm(standing.position, axis=1), 0.3)
    assert standing.valid.all() and lying.valid.tolist() == [True, True, False, False]
    assert_allclose(sorted(lying.position[:2].tolist()), [[-0.4, 0, 0], [0.4, 0, 0]], atol=1e-12)


def test_sizes_make_a_batch():
    result = collision.distance(
        Polytope.cylinder([0.1, 0.2], 1.0), ORIGIN, Polytope.ellipsoid(np.ones((3, 1, 3))), Pose([2, 0, 0])
    )
    assert_allclose(result.distance, [[0.9, 0.8]] * 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Polytope.cylinder(1, 0), "length must be positive"),
        (lambda: Polytope.ellipsoid([1, 1]), r"radii must have shape \(\.\.\., 3\)"),
        (lambda: collision.distance(CAN, ORIGIN, CUBE, ORIGIN, backend="jax"), "need the kernels"),
        (lambda: collision.touching_scale(EGG, ORIGIN, CUBE, ORIGIN), "not rounded or curved"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
