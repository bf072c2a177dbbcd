"""Makes one batch of several shapes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from robodiff._common.arrays import Array, module_of
from robodiff.collision.cores import BOX, MESH
from robodiff.collision.hull import Hull
from robodiff.collision.shapes import Box, General, HalfSpace, Polytope, Shape, batch_of, dimension_of


def stack(shapes: Sequence[Shape]) -> Shape:
    """One shape with a leading batch axis, for the queries or for vmap. Smaller polytopes are padded.

    Any kinds of polytope may be mixed, but half-spaces go only with each other.
    """
    shapes = list(shapes)
    if not shapes or not all(isinstance(shape, Shape) and not batch_of(shape) for shape in shapes):
        raise ValueError("shapes must be a list of one or more single Polytopes or HalfSpaces")
    if len({dimension_of(shape) for shape in shapes}) > 1:
        raise ValueError("shapes in two and in three dimensions cannot share a batch")
    xp, polytopes = module_of(shapes), [shape for shape in shapes if isinstance(shape, Polytope)]
    if not polytopes:
        return jax.tree.map(lambda *arrays: xp.stack(arrays), *shapes)
    if any(isinstance(shape, HalfSpace) for shape in shapes):
        raise ValueError("half-spaces cannot share a batch with polytopes, but pairwise_distance takes a list of both")

    radii = [shape.radius for shape in polytopes]
    radius = None if all(r is None for r in radii) else xp.stack([xp.zeros(()) if r is None else r for r in radii])
    boxes = [shape for shape in polytopes if isinstance(shape, Box)]
    if len(boxes) == len(shapes):
        return Box(xp.stack([box.half_size for box in boxes]), radius, max(box.spanned for box in boxes))

    def padded(name: str) -> Array:
        # A repeated vertex or edge changes nothing. A repeated face would push twice under smoothing.
        arrays, mode = (
            [getattr(shape.hull, name) for shape in polytopes],
            "constant" if name in ("normals", "offsets") else "edge",
        )
        longest = np.max([array.shape for array in arrays], axis=0)
        return xp.stack([xp.pad(array, [(0, more) for more in longest - array.shape], mode) for array in arrays])

    hull = Hull(*map(padded, [name for name in Hull._fields if name != "graph"]))
    # The kernels take a batch only if they can take all of it.
    has_graph = all(shape.hull.graph.size for shape in polytopes)
    hull = hull._replace(graph=padded("graph") if has_graph else hull.centre[:, :0])
    if all(isinstance(shape, General) and shape.primitive is None for shape in polytopes):
        return General(hull, radius)
    is_curved = any(isinstance(shape, General) and shape.is_curved for shape in polytopes)
    return General(hull, radius, xp.stack([_primitive(shape) for shape in polytopes]), is_curved)


def _primitive(shape: Any) -> Array:
    if isinstance(shape, Box):
        return module_of(shape).concatenate([np.full(1, BOX, shape.half_size.dtype), shape.half_size])
    return np.r_[MESH, np.ones(dimension_of(shape))] if shape.primitive is None else shape.primitive
