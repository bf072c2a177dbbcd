"""Splits a concave mesh with CoACD (Wei, Liu, Ling and Su, "Approximate Convex Decomposition for 3D Meshes with
Collision-Aware Concavity and Tree Search")."""

import functools
import numbers

import numpy as np
from scipy import spatial

_LEAST_CONCAVITY = 0.01  # CoACD's own
_THINNEST = 1e-4  # of its length. A part that is thinner has no hull to speak of.


def check_concavity(concavity: float) -> None:
    if not (isinstance(concavity, numbers.Real) and _LEAST_CONCAVITY <= float(concavity) < 1):
        raise ValueError(f"concavity must be at least {_LEAST_CONCAVITY} and below 1, but is {concavity!r}")


def split(vertices: np.ndarray, triangles: np.ndarray, concavity: float) -> list[np.ndarray]:
    """The vertices (V, 3) of each part. A mesh that is convex enough, or has no faces, is its own only part."""
    corners = np.asarray(vertices, float)[triangles]
    parts = _split(corners.tobytes(), float(concavity)) if len(corners) else ()
    return list(parts) if len(parts) > 1 else [vertices]


@functools.lru_cache(maxsize=256)
def _split(corners: bytes, concavity: float) -> tuple[np.ndarray, ...]:
    try:
        import coacd
    except ImportError:
        raise ImportError("splitting a mesh into convex parts needs CoACD: pip install coacd") from None

    # An STL file repeats each vertex, and its mesh would look full of holes.
    vertices, triangles = np.unique(np.frombuffer(corners).reshape(-1, 3), axis=0, return_inverse=True)
    if _is_thin(vertices):
        return ()
    coacd.set_log_level("error")
    parts = coacd.run_coacd(coacd.Mesh(vertices, triangles.reshape(-1, 3)), threshold=concavity, seed=0)
    return tuple(points[spatial.ConvexHull(points).vertices] for points, _ in parts if not _is_thin(points))


def _is_thin(points: np.ndarray) -> bool:
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(points) < 4 or extents[-1] <= _THINNEST * extents[0]
