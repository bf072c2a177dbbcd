"""The distances between a scene's geoms."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff import collision, rigid
from robodiff._common.arrays import Array, Scalar, as_kappa
from robodiff.collision.internal import Member, Part, Shape, measure_parts, over_parts, touch, with_trusted_graph
from robodiff.contact.arguments import check_scene
from robodiff.contact.clearance_kernel import GeomPairs, distances
from robodiff.contact.geometry import mesh_hull
from robodiff.contact.ground import MOST_POINTS
from robodiff.pose import Pose
from robodiff.qp.internal import resolve_backend
from robodiff.rigid.internal import as_state, geom_poses, geoms_named

Pairs = Sequence[Sequence[str | int]] | np.ndarray | None

# Of each kind of geom: its shape at a size of one, which of MuJoCo's sizes stretches each axis, and whether the first
# of those is a radius to round it by.
_PRIMITIVES = {
    "sphere": (lambda: collision.Polytope.sphere(1.0), (0, 0, 0), True),
    "capsule": (lambda: collision.Polytope.capsule(1.0, 2.0), (0, 0, 1), True),
    "box": (lambda: collision.Polytope.box([2.0, 2.0, 2.0]), (0, 1, 2), False),
    "cylinder": (lambda: collision.Polytope.cylinder(1.0, 2.0), (0, 0, 1), False),
    "ellipsoid": (lambda: collision.Polytope.ellipsoid([1.0, 1.0, 1.0]), (0, 1, 2), False),
}


def clearance(scene: rigid.Model, qpos: ArrayLike, pairs: Pairs = None, kappa: Scalar = 0.0) -> collision.Distance:
    """A robot's distances to itself and to its surroundings: a `collision.Distance` with a leading axis over the pairs.

    It works under jit and vmap, and is differentiable in qpos and in the scene's places and sizes. A mesh counts as its
    convex hull, and a margin of contact counts for nothing.

    Args:
        scene: the bodies and their geoms.
        qpos: (nq,). The result has its floating type.
        pairs: each of two geoms, by name or index. A body's name stands for all its colliding geoms in turn. By default
            those that can collide, as in `scene.structure.pairs`.
        kappa: as for `collision.distance`.
    """
    if not isinstance(scene, rigid.Model):
        raise TypeError(f"scene must be a contact.Scene, but is a {type(scene).__name__}")
    qpos, listed = as_state("qpos", qpos, scene.structure.nq), geom_pairs(scene.structure, pairs)
    return _clearance(resolve_backend("auto"), tuple(map(tuple, listed.tolist())), scene, qpos, as_kappa(kappa))


def geom_pairs(structure: rigid.Structure, pairs: Pairs) -> np.ndarray:
    """(p, 2), from what `clearance` takes."""

    def geoms(given: Any) -> list[int]:
        if isinstance(given, str):
            return geoms_named(structure, given).tolist()
        if not (isinstance(given, int | np.integer) and 0 <= given < len(structure.geom_names)):
            raise ValueError(f"a geom must be a name or an index below {len(structure.geom_names)}, but is {given!r}")
        return [int(given)]

    listed = structure.pairs
    if pairs is not None:
        pairs = np.asarray(pairs) if isinstance(pairs, jax.Array) else pairs
        if any(isinstance(pair, str) or np.shape(pair) != (2,) for pair in pairs):
            raise ValueError(f"pairs must be a list of pairs of names or indices, but is {pairs!r}")
        listed = np.array([(a, b) for pair in pairs for a in geoms(pair[0]) for b in geoms(pair[1]) if a != b], int)
    listed = listed.reshape(-1, 2)
    kinds = np.array(structure.geom_type, str)[listed]
    is_refused = ~np.isin(kinds, ("plane", "mesh", *_PRIMITIVES)).all(axis=1) | (kinds == "plane").all(axis=1)
    if is_refused.any():
        a, b = (f"the {structure.geom_type[geom]} {structure.geom_names[geom]!r}" for geom in listed[is_refused][0])
        raise ValueError(f"there is no distance between {a} and {b}: list the pairs, and leave theirs out")
    return listed


class _Shapes(NamedTuple):
    """The distinct unit shapes of some geoms. The other arrays have a row for every geom of the scene."""

    batch: Shape
    rows: np.ndarray
    size_axes: np.ndarray
    is_round: np.ndarray


@functools.partial(jax.jit, static_argnums=(0, 1))
def _clearance(
    backend: str, pairs: GeomPairs, scene: rigid.Model, qpos: Array, kappa: Array | None
) -> collision.Distance:
    check_scene(scene)
    if not pairs:
        vectors = jnp.zeros((0, 3), qpos.dtype)
        return collision.Distance(vectors[:, 0], vectors, vectors, vectors, jnp.zeros(0, np.int32))
    if kappa is None and backend != "jax":
        return distances(_pair_by_pair, pairs, scene, qpos)
    return _pair_by_pair(pairs, scene, qpos, kappa, backend)


def _pair_by_pair(
    listed: GeomPairs, scene: rigid.Model, qpos: Array, kappa: Array | None = None, backend: str = "auto"
) -> collision.Distance:
    return measure_parts(backend, *_as_parts(listed, scene, qpos), kappa)


def contact_points(scene: rigid.Model, qpos: Array, pairs: GeomPairs) -> collision.Contacts:
    """As `collision.contacts` gives them, with a leading axis over one or more pairs, and four places for each."""

    def in_four_places(*placed: Any) -> collision.Contacts:
        distance, position, normal, valid = touch(resolve_backend("auto"), *placed)
        places = np.arange(MOST_POINTS)
        own = np.minimum(places, len(valid) - 1)
        return collision.Contacts(distance[own], position[own], normal, valid[own] & (own == places))

    return over_parts(in_four_places, *_as_parts(pairs, scene, qpos))


def _as_parts(listed: GeomPairs, scene: rigid.Model, qpos: Array) -> tuple[list[Part], Pose, np.ndarray]:
    structure, pairs = scene.structure, np.array(listed)
    is_plane = np.isin(structure.geom_type, "plane")
    shapes = _unit_shapes(structure, tuple(np.unique(pairs[~is_plane[pairs]]).tolist()))

    def members(geoms: np.ndarray) -> Member:
        if is_plane[geoms[0]]:
            return Member(collision.HalfSpace())
        sizes = jnp.asarray(scene.geom_size)
        rounding = shapes.is_round[geoms] * sizes[geoms, 0]
        return Member(shapes.batch, shapes.rows[geoms], sizes[geoms[:, None], shapes.size_axes[geoms]], rounding)

    group = is_plane[pairs] @ [1, 2]
    groups = [pairs[group == own] for own in np.unique(group)]
    parts = [Part(members(own[:, 0]), members(own[:, 1]), own) for own in groups]
    poses = Pose.tree_unflatten(None, geom_poses(scene, rigid.kinematics(scene, qpos)))
    return parts, poses, np.argsort(np.argsort(group, kind="stable"))


@functools.lru_cache(maxsize=16)
def _unit_shapes(structure: rigid.Structure, geoms: tuple[int, ...]) -> _Shapes:
    count, places = len(structure.geom_type), {}
    units: list[Shape] = []
    index, size_axes, is_round = np.zeros(count, np.int32), np.tile(np.arange(3), (count, 1)), np.zeros(count, bool)
    for geom in geoms:
        kind = structure.geom_type[geom]
        key = kind, structure.source.compiled.geom_dataid[geom]
        if kind == "mesh":
            make = functools.partial(mesh_hull, structure, geom, structure.full_hulls, collision.Polytope.from_vertices)
        else:
            make, size_axes[geom], is_round[geom] = _PRIMITIVES[kind]  # type: ignore[assignment]
        if key not in places:
            places[key] = len(units)
            units.append(make())
        index[geom] = places[key]
    return _Shapes(with_trusted_graph(collision.stack(units)), index, size_axes, is_round)
