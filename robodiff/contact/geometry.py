"""A scene's geoms as convex shapes, and its pairs in a few groups that can each be tested as one batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from robodiff import collision
from robodiff.arrays import Array
from robodiff.collision.internal import Box, Shape
from robodiff.rigid.internal import mesh_vertices

PRISM_SIDES = 16
_COPLANAR = 1e-6  # of a mesh's size. MuJoCo stores vertices in float32.

# A pair's first geom is the one that comes first here. Each group is compiled apart, so there are few.
KINDS = ("plane", "mesh", "cylinder", "box", "capsule", "sphere")
_SPANNED = {"sphere": 0, "capsule": 1, "box": 3}


class Group(NamedTuple):
    pairs: np.ndarray  # (p,), indices into the structure's pairs
    geoms: np.ndarray  # (p, 2)
    sides: tuple["Side", "Side"]


class Side(NamedTuple):
    """The first or the second geoms of a group's pairs. A geom's shape is a unit shape, stretched and rounded."""

    stretch: np.ndarray  # (p, 3, 3), from a geom's size to its stretch
    rounding: np.ndarray | None  # (p,), one if the first number of the size is a radius
    hulls: Any  # a batch of the distinct unit shapes, unless they are boxes or planes
    hull_index: np.ndarray  # (p,)
    spanned: int | None  # as for `Box`; None for planes
    bounds: np.ndarray  # (p, 2, 3), the centre and the half-sizes of a box round each unit shape

    def shape(self, member: Array, size: Array) -> Shape:
        """The shape of one member, which may be traced."""
        if self.spanned is None:
            return collision.HalfSpace()
        stretch = (jnp.asarray(self.stretch, size.dtype)[member] * size).sum(axis=-1)
        radius = None if self.rounding is None else jnp.asarray(self.rounding, size.dtype)[member] * size[0]
        if self.hulls is None:
            return Box(stretch, radius, self.spanned)
        place = jnp.asarray(self.hull_index)[member]
        hull = jax.tree.map(lambda array: jnp.asarray(array, size.dtype)[place], self.hulls)
        # A round shape's core has no width, but a hull's faces need some.
        hull = hull.scaled(stretch if radius is None else jnp.where(stretch == 0, 1e-6 * radius, stretch))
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
    geoms = ordered_pairs(structure)
    return [
        Group(own, geoms[own], (_side(structure, geoms[own, 0]), _side(structure, geoms[own, 1])))
        for own in _members(structure)
    ]


def ordered_pairs(structure: Any) -> np.ndarray:
    """(npair, 2), with the geoms of each in the order of KINDS."""
    pairs = np.reshape(structure.pairs, (-1, 2)).astype(int)
    return np.take_along_axis(pairs, np.argsort(_ranks(structure)[pairs], axis=1, kind="stable"), axis=1)


def has_curved_pairs(structure: Any) -> bool:
    """Whether a sphere or a capsule can meet something other than a plane."""
    ranks = _ranks(structure)[ordered_pairs(structure)]
    return bool(np.any((ranks[:, 0] > 0) & (ranks[:, 1] >= KINDS.index("capsule"))))


def contact_budget(structure: Any, max_contacts: int | None) -> int:
    return max_contacts or max(12, (3 * structure.nv + 1) // 2)


def tested_pairs(budget: int) -> int:
    """How many of each group the JAX back end tests."""
    return max(4, budget // 2)


@functools.lru_cache(maxsize=64)
def listed_contacts(structure: Any, max_contacts: int | None) -> int:
    """The number of places in a step's `Forces`: the budget, unless the pairs cannot have so many points."""
    budget, ranks = contact_budget(structure, max_contacts), _ranks(structure)[ordered_pairs(structure)]
    points = np.array([{"sphere": 1, "capsule": 2}.get(kind, 4) for kind in KINDS])[ranks]
    # A group has room for the most points that its first geoms, and its second, can have.
    room = (points[own].max(axis=0).min() * min(len(own), tested_pairs(budget)) for own in _members(structure))
    return int(min(budget, sum(room)))


def _ranks(structure: Any) -> np.ndarray:
    """A geom of any other kind is in no pair."""
    return np.array([KINDS.index(kind) if kind in KINDS else -1 for kind in structure.geom_type], int)


def _members(structure: Any) -> list[np.ndarray]:
    """The pairs of each group, by whether a plane or a hull takes part."""
    ranks = _ranks(structure)[ordered_pairs(structure)]
    has_plane, has_hull = ranks[:, 0] == 0, np.isin(ranks, (1, 2)).any(axis=1)
    groups = ((has_plane == plane) & (has_hull == hull) for plane in (True, False) for hull in (False, True))
    return [np.flatnonzero(group) for group in groups if group.any()]


def _side(structure: Any, geoms: np.ndarray) -> Side:
    kinds = [structure.geom_type[geom] for geom in geoms]
    # MuJoCo's sizes are a radius and then a half-length along z, or else one number per axis.
    by_kind = {"sphere": np.zeros((3, 3)), "capsule": np.outer([0, 0, 1], [0, 1, 0]), "cylinder": np.eye(3)[[0, 0, 1]]}
    stretch = np.array([by_kind.get(kind, np.eye(3)) for kind in kinds], float)
    rounding = np.isin(kinds, ("sphere", "capsule")).astype(float)
    distinct, index = np.unique(geoms, return_inverse=True)
    units = [_unit_shape(structure, geom) for geom in distinct]
    low, high = (np.array([end(unit.vertices, axis=0) for unit in units])[index] for end in (np.min, np.max))
    hulls = collision.stack(units) if {"mesh", "cylinder"} & set(kinds) else None
    spanned = None if kinds[0] == "plane" else max(_SPANNED.get(kind, 3) for kind in kinds)
    bounds = np.stack([high + low, high - low], axis=1) / 2
    return Side(stretch, rounding if rounding.any() else None, hulls, index, spanned, bounds)


def _unit_shape(structure: Any, geom: int) -> collision.Polytope:
    if structure.geom_type[geom] not in ("mesh", "cylinder"):
        return collision.Polytope.box([2.0, 2.0, 2.0])
    return unit_hull(structure, geom, False, collision.Polytope.from_vertices)


def unit_hull(structure: Any, geom: int, is_full: bool, make: Callable[[np.ndarray, float], Any]) -> Any:
    """`make(points, tolerance)` for a mesh or a cylinder. If it `is_full`, a mesh has all its vertices."""
    if structure.geom_type[geom] == "cylinder":
        # The faces touch the circle, so that a cylinder on its side rests at the right height.
        angles = 2 * np.pi * (np.arange(PRISM_SIDES) + 0.5) / PRISM_SIDES
        rim = np.c_[np.cos(angles), np.sin(angles)] / np.cos(np.pi / PRISM_SIDES)
        return make(np.array([[*point, z] for point in rim for z in (-1, 1)]), _COPLANAR)
    compiled = structure.source.compiled
    points = mesh_vertices(compiled, compiled.geom_dataid[geom]) if is_full else structure.geom_vertices[geom]
    try:
        return make(points.astype(float), _COPLANAR)
    except ValueError as error:
        raise ValueError(f"the mesh of the geom {structure.geom_names[geom]!r} cannot collide: {error}") from None
