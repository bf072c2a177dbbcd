import jax
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.shape_pairs import random_poses
from robodiff import Pose, collision, qp
from robodiff.collision import Polytope
from tests.collision.helpers import corners, exact_distance, hulls, take


def test_at_that_scale_the_shapes_touch():
    rng = np.random.default_rng(0)
    (a, b), (pose_a, pose_b) = (take(hulls(), i) for i in rng.integers(40, size=(2, 40))), random_poses(rng, 40, 0.3)
    result = jax.device_get(collision.touching_scale(a, pose_a, b, pose_b))
    assert (result.status == qp.Status.SOLVED).all() and 0.2 < np.mean(result.scale < 1) < 0.8

    def grown(shape, pose):
        centre = np.asarray(pose.apply(shape.centre))[:, None]
        return centre + result.scale[:, None, None] * (corners(shape, pose) - centre)

    assert_allclose(list(map(exact_distance, grown(a, pose_a), grown(b, pose_b))), 0, atol=1e-8)


def test_its_derivative_passes_through_overlap_and_is_smoothed_by_kappa():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def scale(point, kappa):
        a, b = Polytope.box(point[3:]), Polytope.box([1.0, 1.0, 1.0])
        return collision.touching_scale(a, Pose([0, 0, 0]), b, Pose(point[:3]), kappa).scale

    # Parallel boxes: the scale is x / 1.5. Then a tie between two faces, smoothed, and identical poses.
    points = np.c_[[3, 1.5, 0.3, 1.5, 0], [0.1, 0.1, 0.1, 0.999, 0], np.zeros(5), np.tile([2, 1, 1], (5, 1))]
    value, gradient = scale(points, np.array([0, 0, 0, 0.01, 0]))
    assert_allclose(value, points[:, 0] / 1.5, atol=1e-9)
    assert_allclose(gradient[:3], [[1 / 1.5, 0, 0, -x / 4.5, 0, 0] for x in points[:3, 0]], atol=1e-6)
    assert_allclose(gradient[3, :2], [0.5 / 1.5, 0.5], atol=0.05)
    assert np.isfinite(gradient).all()
