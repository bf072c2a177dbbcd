"""A scene's geoms as convex shapes, and its pairs in a few groups that can each be tested as one batch."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

from robodiff import collision
from robodiff._common.arrays import Array
from robodiff.collision.internal import KINDS, PRISM_SIDES, Box, Shape
from robodiff.contact.ground import MOST_POINTS
from robodiff.rigid.internal import hull_points

_THINNEST = 1e-6  # of its radius. A round shape's core has no width, but a hull's faces need some.
_FEWEST_CONTACTS = 12  # by default: three boxes on their faces
_MESH_COPLANAR = 1e-6  # of a mesh's size. MuJoCo stores vertices in float32.

_SPANNED = {"sphere": 0, "capsule": 1, "box": 3}
_CURVED = ("cylinder", "ellipsoid")
_HULLS = ("mesh", *_CURVED)


class Terrains(NamedTuple):
    """A group's distinct height fields, and the corners of the distinct geoms that meet them. Arrays are padded."""

    extents: np.ndarray  # (f, 2), halves
    shapes: np.ndarray  # (f, 2)
    heights: np.ndarray  # (f, rows, columns)
    corners: np.ndarray  # (g, V, 3), of the unit cores
    counts: np.ndarray  # (g,)


class Group(NamedTuple):
    kind: str  # "plane", "curved" for cylinders and ellipsoids on planes, "terrain", or "convex"
    points: int  # of each pair
    pairs: np.ndarray  # (p,), indices into the structure's pairs
    geoms: np.ndarray  # (p, 2)
    sides: tuple["Side", "Side"]
    terrains: Any  # `Terrains`, if that is its kind


class Side(NamedTuple):
    """The first or the second geoms of a group's pairs. A geom's shape is a unit shape, stretched and rounded."""

    stretch: np.ndarray  # (p, 3, 3), from a geom's size to its stretch
    rounding: np.ndarray | None  # (p,), one if the first number of the size is a radius
    hulls: Any  # a batch of the distinct unit shapes, unless they are boxes or planes
    hull_index: np.ndarray  # (p,)
    spanned: int | None  # as for `Box`; None for planes
    bounds: np.ndarray  # (p, 2, 3), the centre and the half-sizes of a box round each unit shape
    is_cylinder: np.ndarray  # (p,)

    def stretch_of(self, member: Array, size: Array) -> Array:
        return (jnp.asarray(self.stretch, size.dtype)[member] * size).sum(axis=-1)

    def shape(self, member: Array, size: Array) -> Shape:
        """The shape of one member, which may be traced."""
        if self.spanned is None:
            return collision.HalfSpace()
        stretch = self.stretch_of(member, size)
        radius = None if self.rounding is None else jnp.asarray(self.rounding, size.dtype)[member] * size[0]
        if self.hulls is None:
            return Box(stretch, radius, self.spanned)
        place = jnp.asarray(self.hull_index)[member]
        hull = jax.tree.map(lambda array: jnp.asarray(array, size.dtype)[place], self.hulls)
        hull = hull.scaled(stretch if radius is None else jnp.where(stretch == 0, _THINNEST * radius, stretch))
        return hull if radius is None else hull.rounded(radius)

    def bounding_boxes(self, sizes: Array) -> tuple[Array, Array]:
        """(p, 3) each, the centres and half-sizes in the geoms' frames."""
        stretch = (self.stretch.astype(sizes.dtype) * sizes[:, None]).sum(axis=-1)
        centres, halves = self.bounds.astype(sizes.dtype).swapaxes(0, 1) * stretch
        return centres, halves if self.rounding is None else halves + (self.rounding * sizes[:, 0])[:, None].astype(
            sizes.dtype
        )


@functools.lru_cache(maxsize=16)
def groups_of(structure: Any) -> list[Group]:
    groups = []
    for kind, own in _members(structure):
        geoms = ordered_pairs(structure)[own]
        sides = _side(structure, geoms[:, 0]), _side(structure, geoms[:, 1])
        terrains = _terrains(structure, geoms) if kind == "terrain" else None
        groups.append(Group(kind, _most_points(structure, geoms), own, geoms, sides, terrains))
    return groups


def ordered_pairs(structure: Any) -> np.ndarray:
    """(npair, 2), with the geoms of each in the order of KINDS."""
    pairs = np.reshape(structure.pairs, (-1, 2)).astype(int)
    return np.take_along_axis(pairs, np.argsort(_ranks(structure)[pairs], axis=1, kind="stable"), axis=1)


def has_curved_pairs(structure: Any) -> bool:
    """Whether a sphere or a capsule can meet something other than the ground."""
    ranks = _ranks(structure)[ordered_pairs(structure)]
    return bool(np.any((ranks[:, 0] > KINDS.index("hfield")) & (ranks[:, 1] >= KINDS.index("capsule"))))


def contact_budget(structure: Any, max_contacts: int | None) -> int:
    return max_contacts or max(_FEWEST_CONTACTS, (3 * structure.nv + 1) // 2)


def tested_pairs(budget: int) -> int:
    """How many of each group the JAX back end tests."""
    return max(4, budget // 2)


@functools.lru_cache(maxsize=64)
def listed_contacts(structure: Any, max_contacts: int | None) -> int:
    """The number of places in a step's `Forces`: the budget, unless the pairs cannot have so many points."""
    budget, geoms = contact_budget(structure, max_contacts), ordered_pairs(structure)
    room = (_most_points(structure, geoms[own]) * min(len(own), tested_pairs(budget)) for _, own in _members(structure))
    return min(budget, sum(room))


def heights_of(structure: Any, geom: int) -> tuple[np.ndarray, np.ndarray]:
    """A height field's half-extent along x and y with the depth of its base, and its heights (rows, columns) in m."""
    compiled = structure.source.compiled
    field = compiled.hfield(compiled.geom_dataid[geom])
    if min(field.data.shape) < 2:
        raise ValueError(f"the height field of the geom {structure.geom_names[geom]!r} needs two rows and two columns")
    return field.size[[0, 1, 3]], field.size[2] * field.data.astype(float)


def _most_points(structure: Any, geoms: np.ndarray) -> int:
    """A group has room for the most points that its first geoms, and its second, can have."""
    points = np.array([{"sphere": 1, "capsule": 2}.get(kind, MOST_POINTS) for kind in structure.geom_type])
    return int(points[geoms].max(axis=0).min())


def _ranks(structure: Any) -> np.ndarray:
    """A geom of any other kind is in no pair."""
    return np.array([KINDS.index(kind) if kind in KINDS else -1 for kind in structure.geom_type], int)


def _members(structure: Any) -> list[tuple[str, np.ndarray]]:
    """The kind and the pairs of each group. Hulls are kept apart from boxes and round shapes, which cost less."""
    first, second = np.array(KINDS)[_ranks(structure)[ordered_pairs(structure)]].T
    has_hull = np.isin(first, _HULLS) | np.isin(second, _HULLS)
    on_plane, is_curved, is_convex = first == "plane", np.isin(second, _CURVED), ~np.isin(first, ("plane", "hfield"))
    groups = [
        ("plane", on_plane & ~has_hull),
        ("plane", on_plane & has_hull & ~is_curved),
        ("curved", on_plane & is_curved),
    ]
    groups += [("terrain", first == "hfield"), ("convex", is_convex & ~has_hull), ("convex", is_convex & has_hull)]
    return [(kind, np.flatnonzero(group)) for kind, group in groups if group.any()]


def _terrains(structure: Any, geoms: np.ndarray) -> Terrains:
    def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)
        return np.array([np.pad(array, np.c_[0 * shape, shape - array.shape]) for array in arrays])

    sizes, heights = zip(*(heights_of(structure, geom) for geom in np.unique(geoms[:, 0])), strict=True)
    cores = {"sphere": np.zeros((1, 3)), "capsule": np.outer([-1.0, 1.0], [0, 0, 1])}
    corners = [
        cores.get(structure.geom_type[geom], _unit_shape(structure, geom).vertices) for geom in np.unique(geoms[:, 1])
    ]
    shapes, counts = np.array([own.shape for own in heights]), np.array([len(own) for own in corners])
    return Terrains(np.array(sizes)[:, :2], shapes, padded(heights), padded(corners), counts)


def _side(structure: Any, geoms: np.ndarray) -> Side:
    kinds = [structure.geom_type[geom] for geom in geoms]
    # MuJoCo's sizes are a radius and then a half-length along z, or else one number per axis.
    by_kind = {"sphere": np.zeros((3, 3)), "capsule": np.outer([0, 0, 1], [0, 1, 0]), "cylinder": np.eye(3)[[0, 0, 1]]}
    stretch = np.array([by_kind.get(kind, np.eye(3)) for kind in kinds], float)
    rounding = np.isin(kinds, ("sphere", "capsule")).astype(float)
    distinct, index = np.unique(geoms, return_inverse=True)
    units = [_unit_shape(structure, geom) for geom in distinct]
    low, high = (np.array([end(unit.vertices, axis=0) for unit in units])[index] for end in (np.min, np.max))
    hulls = collision.stack(units) if set(_HULLS) & set(kinds) else None
    spanned = None if kinds[0] == "plane" else max(_SPANNED.get(kind, 3) for kind in kinds)
    bounds = np.stack([high + low, high - low], axis=1) / 2
    return Side(
        stretch, rounding if rounding.any() else None, hulls, index, spanned, bounds, np.isin(kinds, "cylinder")
    )


def _unit_shape(structure: Any, geom: int) -> collision.Polytope:
    """For a height field, it is only a box round it."""
    kind = structure.geom_type[geom]
    if kind == "mesh":
        return mesh_hull(structure, geom, False, collision.Polytope.from_vertices)
    if kind == "hfield":
        (x, y, base), heights = heights_of(structure, geom)
        return collision.Polytope.from_vertices(
            np.array([*itertools.product((-x, x), (-y, y), (-base, heights.max()))])
        )
    if kind == "cylinder":
        # The faces touch the circle, so that a cylinder on its side rests at the right height.
        angles = 2 * np.pi * (np.arange(PRISM_SIDES) + 0.5) / PRISM_SIDES
        rim = np.c_[np.cos(angles), np.sin(angles)] / np.cos(np.pi / PRISM_SIDES)
        return collision.Polytope.from_vertices(
            np.array([[*point, z] for point in rim for z in (-1, 1)]), _MESH_COPLANAR
        )
    return _ball() if kind == "ellipsoid" else collision.Polytope.box([2.0, 2.0, 2.0])


@functools.cache
def _ball() -> collision.Polytope:
    """The vertices of an icosahedron and of its dodecahedron. They stand out as far as the faces lie in."""
    golden = (1 + np.sqrt(5)) / 2
    rolled = [np.roll(seed, turn) for seed in ([0, 1, golden], [0, golden, 1 / golden]) for turn in range(3)]
    signs = np.array([*itertools.product((-1, 1), repeat=3)])
    points = np.unique((np.array([*rolled, np.ones(3)])[:, None] * signs).reshape(-1, 3) + 0.0, axis=0)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return collision.Polytope.from_vertices(
        points * 2 / (1 - spatial.ConvexHull(points).equations[:, 3].max()), _MESH_COPLANAR
    )


def mesh_hull(structure: Any, geom: int, is_full: bool, make: Callable[[np.ndarray, float], Any]) -> Any:
    """`make(points, tolerance)`. If it `is_full`, the hull has all its vertices."""
    compiled = structure.source.compiled
    points = structure.geom_vertices[geom]
    points = hull_points(compiled, compiled.geom_dataid[geom]) if is_full or points is None else points
    try:
        return make(points, _MESH_COPLANAR)
    except ValueError as error:
        raise ValueError(f"the mesh of the geom {structure.geom_names[geom]!r} cannot collide: {error}") from None
