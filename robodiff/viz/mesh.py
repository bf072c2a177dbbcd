"""Triangle meshes, made small enough to put in a web page."""

import base64

import numpy as np

# Three times this is below 2**16, so every index fits in 16 bits.
MAX_FACES = 20_000


def pack(vertices: np.ndarray, faces: np.ndarray) -> dict[str, str]:
    """Return a mesh, simplified if it is large, as base64 of float32 vertices and uint16 faces."""
    vertices, faces = simplify(vertices, faces)
    return {
        "vertices": base64.b64encode(vertices.astype("<f4").tobytes()).decode(),
        "faces": base64.b64encode(faces.astype("<u2").tobytes()).decode(),
    }


def simplify(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge the vertices (n, 3) in each cell of ever coarser grids until at most MAX_FACES faces (m, 3) are left."""
    merged, kept = vertices, faces
    resolution = 256
    while len(kept) > MAX_FACES:
        merged, kept = _cluster(vertices, faces, resolution)
        resolution = int(resolution * 0.75)
    used, indices = np.unique(kept, return_inverse=True)
    return merged[used], indices.reshape(-1, 3)


def grid(heights: np.ndarray, half_x: float, half_y: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and faces of a height field whose rows run along x and are stacked along y."""
    rows, columns = heights.shape
    x, y = np.meshgrid(np.linspace(-half_x, half_x, columns), np.linspace(-half_y, half_y, rows))
    corners = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    faces = corners + np.array([0, 1, columns + 1, 0, columns + 1, columns])
    return np.stack([x, y, heights], axis=-1).reshape(-1, 3), faces.reshape(-1, 3)


def _cluster(vertices: np.ndarray, faces: np.ndarray, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    cell_size = np.ptp(vertices, axis=0).max() / resolution
    cells = ((vertices - vertices.min(axis=0)) / cell_size).astype(int)
    _, cluster, counts = np.unique(
        np.ravel_multi_index(tuple(cells.T), (resolution + 1,) * 3), return_inverse=True, return_counts=True
    )
    centres = np.stack([np.bincount(cluster, weights=axis) / counts for axis in vertices.T], axis=1)
    faces = cluster[faces]
    return centres, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
