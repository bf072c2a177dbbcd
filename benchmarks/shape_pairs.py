"""Random pairs of shapes for tests and benchmarks, and their distances by coal."""

import coal
import jax
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from robodiff import Pose, collision


def random_poses(rng: np.random.Generator, count: int, spread: float = 1.0) -> tuple[Pose, Pose]:
    """A third of the pairs are nearly parallel, by angles from 1e-12 to 0.01 rad."""
    first, turn = Rotation.random(count, rng), Rotation.random(count, rng)
    slight = Rotation.from_rotvec(rng.normal(size=(count, 3)) * 10 ** rng.uniform(-12, -2, (count, 1)))
    second = np.where(np.arange(count)[:, None] % 3 == 0, (first * slight).as_quat(scalar_first=True), turn.as_quat())
    positions = 0.5 * spread * rng.normal(size=(2, count, 3))
    return Pose(positions[0], first.as_quat(scalar_first=True)), Pose(positions[1], second)


def nearly_touching(rng: np.random.Generator, result: collision.Distance, pose_b: Pose, size: float) -> Pose:
    """Moves every other b along the normal, to a gap or depth of 1e-12 to 1e-3 of `size`."""
    count = len(result.distance)
    gap = size * rng.choice([-1, 1], count) * 10 ** rng.uniform(-12, -3, count)
    move = (np.arange(count) % 2 * (gap - result.distance))[:, None] * result.normal
    return Pose((pose_b.position + move).astype(pose_b.position.dtype), pose_b.quaternion)


def round_cloud(rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 3) on a random ellipsoid, so that each point is a vertex of their hull."""
    points = rng.normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True) * rng.uniform(0.3, 0.7, 3)


def coal_hull(points: np.ndarray) -> coal.Convex:
    corners = points[ConvexHull(points).vertices]
    vertices, triangles = coal.StdVec_Vec3s(), coal.StdVec_Triangle()
    vertices.extend(corners)
    triangles.extend(coal.Triangle(*map(int, simplex)) for simplex in ConvexHull(corners).simplices)
    return coal.Convex(vertices, triangles)


def coal_transforms(pose: Pose) -> list[coal.Transform3s]:
    rotations = Rotation.from_quat(pose.quaternion, scalar_first=True).as_matrix()
    return [coal.Transform3s(*parts) for parts in zip(rotations, np.asarray(pose.position), strict=True)]


def coal_request(tolerance: float) -> coal.DistanceRequest:
    request = coal.DistanceRequest()
    request.gjk_tolerance = request.epa_tolerance = tolerance
    request.gjk_max_iterations = request.epa_max_iterations = 256
    return request


def coal_distances(shapes_a: list, pose_a: Pose, shapes_b: list, pose_b: Pose, tolerance: float) -> np.ndarray:
    pose_a, pose_b = jax.device_get((pose_a, pose_b))
    request, placed = coal_request(tolerance), (shapes_a, coal_transforms(pose_a), shapes_b, coal_transforms(pose_b))
    return np.array([coal.distance(*pair, request, coal.DistanceResult()) for pair in zip(*placed, strict=True)])
