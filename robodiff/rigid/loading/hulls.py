"""The convex hull of a mesh, with a cap on its vertices."""

from typing import Any

import numpy as np
from scipy import spatial

# Of the mesh's size. MuJoCo stores vertices in float32, so one that sticks out by less is rounding.
_ROUNDING = 1e-6
# No hull keeps more vertices than this. On a ball, so many miss its radius by less than a thousandth.
MOST_VERTICES = 10_000


def mesh_vertices(mj: Any, mesh: int) -> np.ndarray:
    return mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]]


def hull_points(mj: Any, mesh: int) -> np.ndarray:
    """(V, 3): the vertices of the hull that MuJoCo found, which obeys the file's maxhullvert."""
    points = mesh_vertices(mj, mesh).astype(float)
    if mj.mesh_graphadr[mesh] >= 0:
        # The counts of vertices and faces, an address for each vertex, and then each one's index in the mesh.
        graph = mj.mesh_graph[mj.mesh_graphadr[mesh] :]
        points = points[np.sort(graph[2 + graph[0] :][: graph[0]])]
    return capped_hull(points) if len(points) > MOST_VERTICES else points


def capped_hull(points: np.ndarray) -> np.ndarray:
    """Qhull adds the farthest point first, so it can stop early."""
    return points[spatial.ConvexHull(points, qhull_options=f"Qt TA{MOST_VERTICES - 4}").vertices]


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
