import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.collision_stress import count_bad, gradients
from robodiff import Pose, collision, qp
from robodiff.collision import Polytope
from tests.collision.helpers import CUBE, ORIGIN

WEDGE = Polytope.from_vertices(np.random.default_rng(0).normal(size=(7, 3)) * 0.4)
SHAPES = {
    "boxes": lambda size: (Polytope.box(size[:3]), Polytope.box(size[3:])),
    "hull and capsule": lambda size: (WEDGE.scaled(size[:3]), Polytope.capsule(0.2 * size[3], size[4])),
}


def outputs(make_shapes, point):
    a, b = make_shapes(point[14:])
    placed = a, Pose(point[:3], point[3:7]), b, Pose(point[7:10], point[10:14])
    result, touch = collision.distance(*placed), collision.contacts(*placed)
    patch = jnp.where(touch.valid[:, None], jnp.column_stack([touch.distance, touch.position]), 0)
    return jnp.concatenate([result.distance[None], result.point_a, result.point_b, result.normal, patch.sum(axis=0)])


@pytest.mark.parametrize("kind", SHAPES)
def test_both_modes_match_finite_differences_in_poses_and_sizes(kind):
    rng = np.random.default_rng(0)
    points = np.c_[0.35 * rng.normal(size=(200, 14)), rng.uniform(0.5, 1.2, (200, 6))]
    direction, probe = rng.normal(size=(200, 20)), rng.normal(size=(200, 14))

    @jax.jit
    def both_modes(points):
        value, forward = jax.linearize(jax.vmap(functools.partial(outputs, SHAPES[kind])), points)
        return value, forward(direction), jax.linear_transpose(forward, points)(probe)[0]

    value, forward, reverse = both_modes(points)
    expected = (both_modes(points + 1e-6 * direction)[0] - both_modes(points - 1e-6 * direction)[0]) / 2e-6
    assert 0.2 < np.mean(value[:, 0] < 0) < 0.8
    assert_allclose(forward[:, 0], expected[:, 0], atol=1e-7)
    assert_allclose(forward, expected, atol=1e-4, rtol=1e-4)
    assert_allclose(np.sum(reverse * direction, axis=1), np.sum(probe * forward, axis=1), rtol=1e-6, atol=1e-7)


def test_the_hessian_between_two_corners_is_that_of_a_length():
    def gap(position):
        return collision.distance(CUBE, ORIGIN, CUBE, Pose(position)).distance

    between = np.array([1.0, 2.0, 2.0])
    assert_allclose(jax.hessian(gap)(between + 1), (np.eye(3) - np.outer(between, between) / 9) / 3, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["boxes", "hulls"])
def test_no_nan_in_random_and_degenerate_queries(kind, dtype):
    """A short form of benchmarks/collision_stress.py."""
    assert count_bad(kind, dtype, smoothed=kind == "boxes", batches=2) == (0, 0)


def test_parallel_faces_push_straight():
    poses = Pose(np.zeros((3, 3))), Pose(4 * np.eye(3))
    _, (_, _, b, pose_b) = gradients(
        Polytope.box(np.ones((3, 3))), poses[0], Polytope.box(np.ones((3, 3))), poses[1], None, False
    )
    assert_allclose(pose_b.position, np.eye(3), atol=1e-12)
    assert_allclose(pose_b.quaternion, 0, atol=1e-8)
    assert_allclose(b.half_size, -np.eye(3), atol=1e-9)


def test_smoothing_turns_the_normal_round_a_corner_and_leaves_the_distance_exact():
    square, heights = Polytope.box([1.0, 1.0]), np.linspace(0, 2, 201)
    # Just clear of the other square: up one side, round the corner and along the top.
    path = np.where(
        heights[:, None] < 1,
        np.c_[np.full(201, 1.01), heights * 1.01],
        np.c_[2.02 - heights * 1.01, np.full(201, 1.01)],
    )

    @jax.jit
    def sweep(path, kappa):
        def total(path):
            result = collision.distance(square, Pose([0, 0]), square, Pose(path), kappa)
            return result.distance.sum(), result

        return jax.grad(total, has_aux=True)(path)

    (_, exact), (gradient, smooth) = sweep(path, 0.0), sweep(path, 0.01)
    turns = [np.diff(np.arctan2(*result.normal.T[::-1])) for result in (exact, smooth)]
    assert turns[0].max() > 0.7 and turns[1].min() > 0 and turns[1].max() < 0.05
    assert turns[1].sum() == pytest.approx(np.pi / 2, abs=1e-6) and (smooth.status == qp.Status.SOLVED).all()
    assert_allclose(gradient, smooth.normal, atol=1e-12)
    for name in ("distance", "point_a", "point_b"):
        np.testing.assert_array_equal(getattr(smooth, name), getattr(exact, name))

    # It is continuous through touching, and vanishes with kappa also in overlap.
    inward = np.c_[np.linspace(1.1, 0.9, 201), np.full(201, 0.8)]
    assert abs(np.diff(sweep(inward, 0.01)[1].normal, axis=0)).max() < 0.01
    assert_allclose(sweep(inward, 1e-10)[1].normal, sweep(inward, 0.0)[1].normal, atol=1e-3)


def test_vertices_and_half_spaces_are_differentiable_outside_jit():
    rng = np.random.default_rng(1)
    vertices, (A, b) = (
        np.array(WEDGE.vertices),
        (2 * np.array(CUBE.normals) + 0.2 * rng.normal(size=(6, 3)), np.ones(6)),
    )
    for make, arguments in ((Polytope.from_vertices, (vertices,)), (Polytope.from_halfspaces, (A, b))):
        directions = tuple(rng.normal(size=array.shape) for array in arguments)
        _, change = jax.jvp(make, arguments, directions)
        ahead, behind = (make(*(x + h * d for x, d in zip(arguments, directions, strict=True))) for h in (1e-6, -1e-6))
        # Qhull may list vertices and faces in another order, so compare sums that do not depend on it.
        shape = make(*arguments)
        for name in ("vertices", "normals", "offsets"):
            expected = (np.sum(np.exp(getattr(ahead, name))) - np.sum(np.exp(getattr(behind, name)))) / 2e-6
            assert_allclose(np.sum(np.exp(getattr(shape, name)) * getattr(change, name)), expected, rtol=1e-6)
        assert_allclose(change.centre, (ahead.centre - behind.centre) / 2e-6, atol=1e-6)
    with pytest.raises(ValueError, match="cannot be traced by jit"):
        jax.jit(Polytope.from_vertices)(vertices)
