"""The unit polytopes that the kernels stretch and round into shapes. native/src/collision/convex.hpp reads them."""

import itertools
from collections.abc import Iterator

import numpy as np

from robodiff._common.packing import lists, lists_by
from robodiff.collision.hull import Polygons, adjacency, bounds_of, seeds_of

# In the order of the kernels' GeomType.
KINDS = ("plane", "hfield", "mesh", "cylinder", "ellipsoid", "box", "capsule", "sphere")
PLANE, MESH, CYLINDER, ELLIPSOID, BOX = map(KINDS.index, ("plane", "mesh", "cylinder", "ellipsoid", "box"))
PRISM_SIDES = 16

# A box's vertices and faces are numbered by their axes.
_BOX = Polygons(
    np.array([corner[::-1] for corner in itertools.product((-1.0, 1.0), repeat=3)]),
    np.kron(np.eye(3), [[-1.0], [1.0]]),
    [[0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]],
)
_POINT = Polygons(np.zeros((1, 3)), np.zeros((0, 3)), [])
_SEGMENT = Polygons(np.array([[0, 0, -1.0], [0, 0, 1.0]]), np.zeros((0, 3)), [])
# Its vertices come in pairs from the x axis round, the lower one first. Only the caps count as faces.
_CYLINDER = Polygons(
    np.array(
        [
            [np.cos(angle), np.sin(angle), z]
            for angle in np.linspace(0, 2 * np.pi, PRISM_SIDES, endpoint=False)
            for z in (-1, 1)
        ]
    ),
    np.array([[0, 0, -1.0], [0, 0, 1.0]]),
    [range(2 * PRISM_SIDES - 2, -1, -2), range(1, 2 * PRISM_SIDES, 2)],
)
# The kernels fill in the numbers of each part of a height field.
_PRISM = Polygons(np.zeros((6, 3)), np.zeros((5, 3)), [[0, 1, 2], [5, 4, 3], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]])
CORES = {"plane": _POINT, "hfield": _PRISM, "cylinder": _CYLINDER, "ellipsoid": _POINT}
CORES |= {"box": _BOX, "capsule": _SEGMENT, "sphere": _POINT}


def core_arrays(kind: str, core: Polygons, corners: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """For packing. Its bounding box is that of `corners`, (n, 3), or else of the shape."""
    if corners is None:
        corners = _BOX.vertices if kind == "ellipsoid" else core.vertices
    count = len(core.vertices)
    yield from (core.vertices, core.normals, np.r_[bounds_of(corners).ravel(), core.centre])
    face_starts, face_corners = lists(core.faces)
    starts, faces, neighbours = adjacency(face_starts, face_corners, count)
    yield from (face_starts, face_corners, starts, faces)
    # The only edge of a cylinder or a capsule is along its axis.
    along = np.arange(count)
    yield from lists_by(along, count, along ^ 1) if kind in ("cylinder", "capsule") else (starts, neighbours)
    yield seeds_of(core.vertices)
