import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from robodiff import Pose, collision
from robodiff.collision import HalfSpace, Polytope
from tests.collision.helpers import CUBE, ORIGIN, height_above, random_pairs

LYING = [0.5**0.5, 0, 0.5**0.5, 0]


def area(result):
    return ConvexHull(np.asarray(result.position)[np.asarray(result.valid), :2]).volume


@pytest.mark.parametrize("kind", ["boxes", "hulls"])
def test_the_deepest_is_the_distance_and_all_join_the_two_surfaces(kind):
    a, pose_a, b, pose_b = random_pairs(kind, 1)
    result, exact = jax.device_get((collision.contacts(a, pose_a, b, pose_b), collision.distance(a, pose_a, b, pose_b)))
    assert result.valid[:, 0].all() and np.isfinite(result.position).all()
    assert_allclose(np.where(result.valid, result.distance, np.inf).min(axis=1), exact.distance, atol=2e-6)
    for k in range(4):
        half = result.distance[:, k, None] / 2 * result.normal
        for placed in ((a, pose_a, result.position[:, k] - half), (b, pose_b, result.position[:, k] + half)):
            assert abs(height_above(*placed))[result.valid[:, k]].max() < 3e-3


@pytest.mark.parametrize(
    ("position", "angle", "expected"),
    [([0, 0], 0, 1), ([1e-5, 0], 1e-5, 1), ([0, 0], 0.01, 0.99), ([0.5, 0.25], 0, 0.375), ([0, 0], np.pi / 4, 0.585)],
)
def test_a_face_rests_on_a_face(position, angle, expected):
    for shape in (CUBE, Polytope.from_vertices(CUBE.vertices)):
        result = collision.contacts(shape, ORIGIN, shape, Pose([*position, 0.99], angle=angle))
        assert result.valid.all() and area(result) == pytest.approx(expected, abs=0.01)
        assert_allclose(result.distance, -0.01, atol=1e-12)
        assert_allclose(result.position[:, 2], 0.495, atol=1e-12)


def test_a_small_box_on_a_large_one_in_either_order():
    table, pose = Polytope.box([50.0, 50, 1]), Pose([3, 4, 1.0], angle=0.3)
    assert area(collision.contacts(table, ORIGIN, CUBE, pose)) == pytest.approx(1)
    assert area(collision.contacts(CUBE, pose, table, ORIGIN)) == pytest.approx(1)


def test_a_prism_stands_on_a_square_of_its_rim():
    angles = np.arange(16) * np.pi / 8
    prism = Polytope.from_vertices([[np.cos(t), np.sin(t), z] for t in angles for z in (0, 1)])
    result = collision.contacts(prism, ORIGIN, HalfSpace(), ORIGIN)
    assert area(result) == pytest.approx(2) and np.array_equal(result.normal, [0, 0, -1])


@pytest.mark.parametrize(
    ("below", "above", "expected"),
    [
        (CUBE, Polytope.sphere(0.25), [0.25]),
        (CUBE, Polytope.capsule(0.25, 1.0), [-0.25, 0.5]),
        (HalfSpace(offset=0.5), Polytope.capsule(0.25, 1.0), [-0.25, 0.75]),
    ],
)
def test_round_shapes(below, above, expected):
    result = collision.contacts(below, ORIGIN, above, Pose([0.25, 0, 0.85], LYING))
    assert result.valid.all()
    assert_allclose(result.distance, 0.1, atol=1e-12)
    assert_allclose(sorted(result.position.tolist()), [[x, 0, 0.55] for x in expected], atol=1e-12)


def test_capsules_touch_twice_side_by_side_and_once_across():
    capsule = Polytope.capsule(0.1, 1.0)
    beside = collision.contacts(capsule, ORIGIN, capsule, Pose([0, 0.2, 0.3]))
    assert_allclose(sorted(beside.position.tolist()), [[0, 0.1, -0.2], [0, 0.1, 0.5]], atol=1e-12)
    across = collision.contacts(capsule, ORIGIN, capsule, Pose([0, 0.2, 0.3], LYING))
    assert beside.valid.all() and across.valid.tolist() == [True, False]
    assert_allclose(across.position[0], [0, 0.1, 0.3], atol=1e-12)


def test_two_points_in_the_plane():
    square = Polytope.box([1.0, 1.0])
    result = collision.contacts(square, Pose([0, 0]), square, Pose([0.25, 1]))
    assert_allclose(sorted(result.position.tolist()), [[-0.25, 0.5], [0.5, 0.5]], atol=1e-12)
