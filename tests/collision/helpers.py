import functools

import jax
import numpy as np
from scipy.spatial import ConvexHull

from benchmarks.shape_pairs import nearly_touching, random_poses
from robodiff import Pose, collision
from robodiff.collision import Polytope

ORIGIN = Pose([0.0, 0.0, 0.0])
CUBE = Polytope.box([1.0, 1.0, 1.0])
COUNT = 2500  # one size of batch, so that tests share what is compiled


def take(batch, index):
    return jax.tree.map(lambda array: array[index], batch)


@functools.cache
def hulls():
    rng = np.random.default_rng(0)
    clouds = [rng.normal(size=(rng.integers(4, 14), 3)) * rng.uniform(0.1, 0.5, 3) + 0.3 for _ in range(30)]
    boxes = [Polytope.box(rng.uniform(0.1, 1.5, 3)) for _ in range(10)]
    return collision.stack([*map(Polytope.from_vertices, clouds), *boxes])


def random_pairs(kind, seed, unit=1.0):
    """Overlapping, apart, nearly touching and nearly parallel."""
    rng = np.random.default_rng(seed)
    if kind == "boxes":
        a, b = map(Polytope.box, unit * rng.uniform(0.1, 1.5, (2, COUNT, 3)))
    else:
        a, b = (take(hulls(), index).scaled(unit) for index in rng.integers(40, size=(2, COUNT)))
    pose_a, pose_b = random_poses(rng, COUNT, unit)
    return a, pose_a, b, nearly_touching(rng, jax.device_get(collision.distance(a, pose_a, b, pose_b)), pose_b, unit)


def corners(shape, pose):
    return np.einsum("...ij,...vj->...vi", pose.rotation, shape.vertices) + pose.position[..., None, :]


def exact_distance(corners_a, corners_b):
    """From the origin to the hull of all differences, by Qhull."""
    differences = (corners_b[:, None] - corners_a).reshape(-1, 3)
    hull = ConvexHull(differences, qhull_options="Q12")
    if (depth := hull.equations[:, 3].max()) <= 0:
        return depth
    triangles = differences[hull.simplices]
    edges = triangles - np.roll(triangles, 1, axis=1)
    share = np.clip(np.sum(triangles * edges, axis=-1) / np.sum(edges**2, axis=-1), 0, 1)
    to_edges = np.linalg.norm(triangles - share[..., None] * edges, axis=-1).min()
    # If the foot on the farthest plane lies in the hull, the nearest point is on that face.
    foot = -depth * hull.equations[hull.equations[:, 3].argmax(), :3]
    return depth if (hull.equations @ np.r_[foot, 1]).max() < 1e-13 * np.ptp(differences) else to_edges


def height_above(shape, pose, points):
    """How far world points are beyond the polytope's farthest face: zero on its surface."""
    local = np.einsum("...ij,...i->...j", pose.rotation, points - pose.position)
    heights = np.einsum("...fj,...j->...f", shape.normals, local) - shape.offsets
    return np.where(shape.normals.any(axis=-1), heights, -np.inf).max(axis=-1)
