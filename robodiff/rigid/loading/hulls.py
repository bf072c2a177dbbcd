"""The convex hull of a mesh, with a cap on its vertices."""

import numpy as np
from scipy import spatial

# Of the mesh's size. MuJoCo stores vertices in float32, so one that sticks out by less is rounding.
_ROUNDING = 1e-6


def reduced_hull(points: np.ndarray, most: int | None) -> np.ndarray:
    """At most `most` vertices of the hull of `points`, (V, 3): a hull is grown by the point that is farthest out."""
    points = points[spatial.ConvexHull(points).vertices]
    if most is None or len(points) <= most:
        return points
    chosen = _wide_tetrahedron(points)
    while len(chosen) < most:
        faces = spatial.ConvexHull(points[chosen]).equations
        outside = (points @ faces[:, :3].T + faces[:, 3]).max(axis=1)
        if outside.max() < _ROUNDING * np.ptp(points, axis=0).max():
            break
        chosen.append(int(outside.argmax()))
    return points[sorted(chosen)]


def _wide_tetrahedron(points: np.ndarray) -> list[int]:
    chosen = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmax())]
    rest = points - points[chosen[0]]
    for _ in range(3):
        chosen.append(int(np.linalg.norm(rest, axis=1).argmax()))
        direction = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest = rest - np.outer(rest @ direction, direction)
    return chosen
