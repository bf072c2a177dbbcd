"""Convex shapes, each in its own frame. Lengths are in any one unit."""

import dataclasses
import functools
import os
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, Scalar, as_numbers, as_positive, module_of
from robodiff.collision.cores import CORES, CYLINDER, ELLIPSOID, MESH
from robodiff.collision.hull import COPLANAR, Hull, bounds_of, hull_of_halfspaces, hull_of_points, unit_box
from robodiff.collision.mesh import COPLANAR_IN_MESHES, read_mesh

_COARSEST = 0.01  # of a polytope's size. Merging faces that are further from coplanar would change its shape.


class Polytope:
    """A bounded convex polytope in d = 2 or 3 dimensions, perhaps rounded. A pytree; make one with the methods below.

    Cylinders and ellipsoids count as polytopes too. Queries take them exactly, and their attributes are those of a
    coarse polytope inside.

    Attributes:
        vertices: (V, d).
        normals: (F, d), outward and of unit length.
        offsets: (F,). The polytope is the set of x with normals @ x <= offsets.
        centre: (d,), its centroid.
        radius: the shape is every point this near to the polytope; None if it is not rounded.
    """

    hull: Hull
    radius: EitherArray | None

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("make a Polytope with box, sphere, capsule, cylinder, ellipsoid or one of the from_ methods")

    vertices = property(lambda self: self.hull.vertices)
    normals = property(lambda self: self.hull.normals)
    offsets = property(lambda self: self.hull.offsets)
    centre = property(lambda self: self.hull.centre)

    @staticmethod
    def box(size: ArrayLike) -> "Polytope":
        """About the origin, with the full side lengths (..., d). Leading axes make a batch."""
        size = as_positive("size", size, allow_zero=True)
        if size.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"size must have shape (..., 3) or (..., 2), but has {size.shape}")
        if isinstance(size, np.ndarray) and not size.all():
            raise ValueError(f"the polytope is flat: a side of the box has length zero in {size}")
        return Box(size / 2, None, size.shape[-1])

    @staticmethod
    def sphere(radius: Scalar, dimension: int = 3) -> "Polytope":
        """A rounded point at the origin; in two dimensions, a disc."""
        radius = as_positive("radius", radius)
        return Box(np.zeros((*radius.shape, _checked(dimension))), radius, 0)

    @staticmethod
    def capsule(radius: Scalar, length: Scalar, dimension: int = 3) -> "Polytope":
        """A rounded segment about the origin, along the last axis. `length` is between the centres of its caps."""
        radius, length = as_positive("radius", radius), as_positive("length", length, allow_zero=True)
        radius, length = module_of(radius, length).broadcast_arrays(radius, length)
        return Box(length[..., None] / 2 * np.eye(_checked(dimension))[-1], radius, 1)

    @staticmethod
    def cylinder(radius: Scalar, length: Scalar) -> "Polytope":
        """About the origin, along z, with its full `length`. Leading axes make a batch."""
        radius, length = as_positive("radius", radius), as_positive("length", length)
        xp = module_of(radius, length)
        return _curved(CYLINDER, xp.stack(xp.broadcast_arrays(radius, radius, length / 2), axis=-1))

    @staticmethod
    def ellipsoid(radii: ArrayLike) -> "Polytope":
        """About the origin, with the semi-axes (..., 3). Leading axes make a batch."""
        radii = as_positive("radii", radii)
        if radii.shape[-1:] != (3,):
            raise ValueError(f"radii must have shape (..., 3), but has {radii.shape}")
        return _curved(ELLIPSOID, radii)

    @staticmethod
    def from_vertices(vertices: ArrayLike, tolerance: float | None = None) -> "Polytope":
        """The convex hull of points (V, d). It is differentiable in them, but cannot be made under jit or vmap.

        Faces that are coplanar to within `tolerance` of the size are merged. The default suits their floating type.

        Raises:
            ValueError: it is empty or flat.
        """
        if tolerance is None:
            tolerance = COPLANAR.float32 if getattr(vertices, "dtype", None) == np.float32 else COPLANAR.float64
        if not 0 < tolerance < _COARSEST:
            raise ValueError(f"tolerance must be a share of the size between 0 and {_COARSEST}, but is {tolerance}")
        return General(hull_of_points(_as_rows("vertices", vertices), tolerance), None)

    @staticmethod
    def from_halfspaces(A: ArrayLike, b: ArrayLike) -> "Polytope":
        """The set of x with A x <= b, for A (F, d) and b (F,). It is differentiable, like `from_vertices`.

        Rows may have any length, and redundant ones are dropped. The origin need not be inside.

        Raises:
            ValueError: it is empty, flat or unbounded.
        """
        A, b = _as_rows("A", A), as_numbers("b", b, allow_infinite=True)
        if b.shape != A.shape[:1]:
            raise ValueError(f"b must have shape ({len(A)},), an entry per row of A, but has {b.shape}")
        return General(hull_of_halfspaces(A, b), None)

    @staticmethod
    def from_mesh(
        path: str | os.PathLike[str], scale: ArrayLike = 1.0, tolerance: float = COPLANAR_IN_MESHES
    ) -> "Polytope":
        """The convex hull of an STL or OBJ file. `scale` is as for `scaled`, and `tolerance` as for `from_vertices`."""
        return Polytope.from_vertices(read_mesh(path)[0], tolerance).scaled(scale)

    def scaled(self, factor: ArrayLike) -> "Polytope":
        """Stretched about its origin, by a positive scalar or a factor per axis (d,). The radius stays as it is."""
        factor, dimension = as_positive("factor", factor), dimension_of(self)
        if factor.shape not in ((), (dimension,)):
            raise ValueError(f"factor must be a scalar or have shape ({dimension},), but has {factor.shape}")
        if isinstance(self, Box):
            return Box(self.half_size * factor, self.radius, self.spanned)
        assert isinstance(self, General)
        xp, primitive = module_of(self, factor), self.primitive
        factor = factor * np.ones(dimension, np.int8)
        if primitive is not None:
            sizes = primitive[..., 1:] * xp.where(primitive[..., :1] == MESH, 1, factor)
            primitive = xp.concatenate([primitive[..., :1], sizes], axis=-1)
        return dataclasses.replace(self, hull=_stretched(self.hull, factor), primitive=primitive)

    def rounded(self, radius: Scalar) -> "Polytope":
        """Grown by a scalar `radius` in every direction."""
        radius = as_positive("radius", radius, allow_zero=True)
        if radius.shape:
            raise ValueError(f"radius must be a scalar, but has shape {radius.shape}")
        radius = radius + (np.zeros(batch_of(self)) if self.radius is None else self.radius)
        assert isinstance(self, Box | General)
        return dataclasses.replace(self, radius=radius)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class General(Polytope):
    hull: Hull
    radius: Array | None
    # (1 + d,): its place in `cores.KINDS` and its half-sizes, which for a hull are ones. None if it can only be a hull.
    primitive: Array | None = None
    is_curved: bool = dataclasses.field(default=False, metadata={"static": True})  # whether any of a batch is

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that an earlier release pickled has no graph, and so is searched in JAX."""
        hull = state["hull"]
        if hull.graph is None:
            hull = hull._replace(bounds=bounds_of(hull.vertices), graph=hull.centre[..., :0])
        vars(self).update(state, hull=hull)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box(Polytope):
    """Also the segment in a capsule and the point in a sphere. Boxes have quicker tests than other polytopes."""

    half_size: Array
    radius: Array | None
    spanned: int = dataclasses.field(metadata={"static": True})  # how many of the last axes may have a length

    @property
    def hull(self) -> Hull:  # type: ignore[override]
        half = self.half_size[..., None, :]
        unit = Hull(*(array.astype(half.dtype) for array in unit_box(dimension_of(self))))

        def each(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, batch_of(self) + array.shape)

        offsets, edges = (half * abs(unit.normals)).sum(axis=-1), half[..., None, :] * unit.edges
        directions = each(unit.edge_directions), each(unit.edge_wings)
        rest = *directions, half * unit.bounds, each(unit.graph)
        return Hull(half * unit.vertices, each(unit.normals), offsets, each(unit.centre), edges, *rest)


@jax.tree_util.register_pytree_node_class
class HalfSpace:
    """The set of x with normal @ x <= offset, such as the ground. A pytree.

    Args:
        normal: (..., d), outward, of any length but zero. The attribute has unit length.
        offset: (...).
    """

    radius = None

    def __init__(self, normal: ArrayLike = (0.0, 0.0, 1.0), offset: Scalar = 0.0) -> None:
        normal, offset = as_numbers("normal", normal), as_numbers("offset", offset)
        if normal.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"normal must have shape (..., 3) or (..., 2), but has {normal.shape}")
        length = as_positive("the length of the normal", module_of(normal).linalg.norm(normal, axis=-1))
        self.offset = offset / length
        self.normal = normal / length[..., None] * np.ones((*self.offset.shape, 1))

    normals = property(lambda self: self.normal[..., None, :])
    offsets = property(lambda self: self.offset[..., None])

    def __repr__(self) -> str:
        return f"HalfSpace({self.normal}, {self.offset})"

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        return (self.normal, self.offset), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple[Array, Array]) -> "HalfSpace":
        half_space = object.__new__(cls)
        half_space.normal, half_space.offset = arrays
        return half_space


Shape = Polytope | HalfSpace


def dimension_of(shape: Shape) -> int:
    return _vector_of(shape).shape[-1]


def batch_of(shape: Shape) -> tuple[int, ...]:
    return _vector_of(shape).shape[:-1]


def surface_points(shape: Polytope, directions: np.ndarray) -> np.ndarray:
    """For drawing one shape: its vertices, or if it is curved its farthest points along these unit directions."""
    if not isinstance(shape, General) or shape.primitive is None or shape.primitive[0] not in (CYLINDER, ELLIPSOID):
        return np.asarray(shape.vertices)
    angles = np.arctan2(directions[:, 1], directions[:, 0])
    rims = np.c_[np.cos(angles), np.sin(angles), np.sign(directions[:, 2])]
    return np.asarray(shape.primitive[1:]) * (directions if shape.primitive[0] == ELLIPSOID else rims)


def _vector_of(shape: Shape) -> Array:
    return shape.normal if isinstance(shape, HalfSpace) else shape.half_size if isinstance(shape, Box) else shape.centre


def _curved(kind: int, sizes: Array) -> Polytope:
    xp = module_of(sizes)
    primitive = xp.concatenate([xp.full_like(sizes[..., :1], kind), sizes], axis=-1)
    return General(_stretched(_inscribed(kind), sizes), None, primitive, True)


@functools.cache
def _inscribed(kind: int) -> Hull:
    """In the unit cylinder or sphere. The second has two rings of eight vertices between its poles."""
    points = CORES["cylinder"].vertices
    if kind == ELLIPSOID:
        angles, ring = np.linspace(0, np.pi, 4)[:, None, None], points[::4] * [1, 1, 0]
        points = (np.sin(angles) * ring + np.cos(angles) * np.eye(3)[2]).reshape(-1, 3)
    with jax.ensure_compile_time_eval():
        return hull_of_points(points, COPLANAR.float64)


def _stretched(hull: Hull, factor: Array) -> Hull:
    """By (..., d), whose leading axes broadcast with the hull's."""
    xp, rows = module_of(hull, factor), factor[..., None, :]
    normals, directions = hull.normals / rows, hull.edge_directions * rows
    lengths = xp.sqrt(xp.sum(normals**2, axis=-1) + xp.all(normals == 0, axis=-1))
    return Hull(
        vertices=hull.vertices * rows,
        normals=normals / lengths[..., None],
        offsets=hull.offsets / lengths,
        centre=hull.centre * factor,
        edges=hull.edges * rows[..., None, :],
        edge_directions=directions / xp.linalg.norm(directions, axis=-1, keepdims=True),
        edge_wings=hull.edge_wings * rows[..., None, :],
        bounds=hull.bounds * rows,
        graph=xp.broadcast_to(hull.graph, lengths.shape[:-1] + hull.graph.shape[-1:]),
    )


def _checked(dimension: int) -> int:
    if dimension not in (2, 3):
        raise ValueError(f"dimension must be 2 or 3, but is {dimension!r}")
    return dimension


def _as_rows(name: str, value: Array) -> Array:
    array = as_numbers(name, value)
    array = array.reshape(0, 3) if array.shape == (0,) else array
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"{name} must have shape (n, 3) or (n, 2), but has {array.shape}")
    return array
