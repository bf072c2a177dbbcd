"""A concave mesh as convex parts."""

import os

from numpy.typing import ArrayLike

from robodiff._common.convex_parts import check_concavity, split
from robodiff.collision.mesh import COPLANAR_IN_MESHES, read_mesh
from robodiff.collision.shapes import Polytope


def convex_parts(path: str | os.PathLike[str], scale: ArrayLike = 1.0, concavity: float = 0.05) -> list[Polytope]:
    """Splits an STL or OBJ file with CoACD, which the extra `coacd` installs. That takes seconds to minutes.

    The parts are in the file's frame. `stack` them: the distance to the mesh is the least of theirs.

    Args:
        path: the file.
        scale: as for `Polytope.scaled`.
        concavity: how deep a hollow a part may cover, as a share of half the mesh's length, from 0.01 to below 1.
    """
    check_concavity(concavity)
    return [
        Polytope.from_vertices(part, COPLANAR_IN_MESHES).scaled(scale) for part in split(*read_mesh(path), concavity)
    ]
