"""Packs all that is fixed about a scene and its stepping model into the one array of words that the kernels read.

native/src/contact/options.hpp, rigid/model.hpp, rigid/mechanism.hpp and collision/geoms.hpp unpack it, in this order.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from robodiff import rigid
from robodiff.collision.internal import Polygons, polygons_of
from robodiff.contact.geometry import KINDS, PRISM_SIDES, heights_of, listed_contacts, mesh_hull, ordered_pairs
from robodiff.contact.models import Quasistatic, Stepper
from robodiff.contact.outside import Outside

_FRICTION_MIXES = ("max", "geometric", "min")
_OWN_FRICTION = 3  # after the rules that mix, take the first geom's, and take the second's
# The kernels number a box's vertices and faces by their axes.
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
_CORES = {"plane": _POINT, "hfield": _PRISM, "cylinder": _CYLINDER, "ellipsoid": _POINT}
_CORES |= {"box": _BOX, "capsule": _SEGMENT, "sphere": _POINT}


@functools.lru_cache(maxsize=64)
def layout_of(structure: rigid.Structure, stepper: Stepper, outside: Outside) -> np.ndarray:
    """(words,), of int32."""
    is_quasistatic = isinstance(stepper, Quasistatic)
    whole = is_quasistatic, stepper.coulomb, stepper.smooth_motion, stepper.directions, min(stepper.max_iter, 2**20)
    real = stepper.max_push_out, stepper.tol, getattr(stepper, "regularization", 0)
    options = _packed([[*whole, listed_contacts(structure, stepper.max_contacts)], np.array(real, float)])
    return np.concatenate([options, _packed(_outside(structure, outside)), _packed_structure(structure)])


@functools.lru_cache(maxsize=16)
def _packed_structure(structure: rigid.Structure) -> np.ndarray:
    roots, body_tree = _trees(structure)
    return _packed(
        [*_topology(structure, roots, body_tree), *_mechanism(structure), *_geoms(structure, len(roots), body_tree)]
    )


def _packed(arrays: Iterable[Sequence | np.ndarray]) -> np.ndarray:
    """Each array follows its length and a spare word, and is padded to a whole number of doubles."""
    parts = []
    for array in arrays:
        is_real = isinstance(array, np.ndarray) and array.dtype == float
        entries = np.array(array, float if is_real else np.int32).ravel()
        words = entries.view(np.int32)
        parts += [np.array([len(entries), 0], np.int32), words, np.zeros(len(words) % 2, np.int32)]
    return np.concatenate(parts)


def _lists(lists: Iterable[Sequence[int] | np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """Where each starts, and their entries in turn."""
    lists = list(lists)
    return np.cumsum([0, *map(len, lists)]), list(itertools.chain.from_iterable(lists))


def _lists_by(owners: np.ndarray, count: int, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, from each entry's owner."""
    return np.cumsum([0, *np.bincount(owners, minlength=count)]), entries[np.argsort(owners, kind="stable")]


def _trees(structure: rigid.Structure) -> tuple[np.ndarray, np.ndarray]:
    """The first moving body of each tree, and each body's tree or -1."""
    moving = np.asarray(structure.moves.any(axis=1))
    roots = np.flatnonzero(moving & ~moving[structure.body_parentid])
    # Bodies are numbered depth first.
    return roots, np.where(moving, np.searchsorted(roots, np.arange(structure.nbody), "right") - 1, -1)


def _outside(structure: rigid.Structure, outside: Outside) -> Iterator[Sequence | np.ndarray]:
    poses = np.full(structure.nbody * bool(outside.posed), -1)
    poses[list(outside.posed)] = structure.nu + 7 * np.arange(len(outside.posed))
    yield from ([structure.nu + 7 * len(outside.posed)], outside.pushed, poses)
    yield outside.driven_bodies(structure)[: len(poses)]


def _mechanism(structure: rigid.Structure) -> Iterator[Sequence | np.ndarray]:
    mechanism = structure.mechanism
    yield from ([len(structure.tendon_names)], structure.site_bodyid, np.flatnonzero(structure.tendon_has_friction))
    yield from (
        table.view(np.int32) for table in (mechanism.terms, mechanism.legs, mechanism.actuators, mechanism.equalities)
    )
    yield from (mechanism.equality_springs, structure.source.compiled.body_iquat)


def _topology(structure: rigid.Structure, roots: np.ndarray, body_tree: np.ndarray) -> Iterator[Sequence | np.ndarray]:
    bodies, dof_body = np.arange(structure.nbody), structure.jnt_bodyid[structure.dof_jntid]
    yield structure.nq, structure.nv, structure.nu, structure.nbody, len(roots), structure.na
    yield from (structure.body_parentid, body_tree, roots)
    yield from (structure.jnt_type, structure.jnt_bodyid, structure.jnt_qposadr, structure.jnt_dofadr)
    yield from (np.flatnonzero(structure.jnt_limited), body_tree[dof_body], np.flatnonzero(structure.has_friction))
    yield np.isin(np.arange(structure.nv), structure.servo_dofs)
    yield from (structure.dof_jntid, structure.is_servo)
    yield from _lists_by(structure.jnt_bodyid, structure.nbody, np.arange(len(structure.jnt_bodyid)))
    yield from _lists(map(np.flatnonzero, structure.moves))
    weld = structure.source.compiled.body_weldid
    yield from _lists_by(weld[weld != bodies], structure.nbody, bodies[weld != bodies])
    yield from _lists(np.flatnonzero(structure.moves[body, :dof]) for dof, body in enumerate(dof_body))


def _geoms(structure: rigid.Structure, trees: int, body_tree: np.ndarray) -> Iterator[Sequence | np.ndarray]:
    pairs, geom_tree = ordered_pairs(structure), body_tree[structure.geom_bodyid]
    colliders, kinds, hull_index, cluster, terrain = np.unique(pairs), *np.zeros((4, len(geom_tree)), int)
    owners = np.where(geom_tree < 0, trees + np.arange(len(geom_tree)), geom_tree)
    clusters, cluster[colliders] = np.unique(owners[colliders], return_inverse=True)

    hulls: dict[object, tuple[int, list]] = {}
    terrains: list[list[Sequence | np.ndarray]] = []
    for geom in colliders:
        kind = structure.geom_type[geom]
        key = kind, structure.source.compiled.geom_dataid[geom] if kind in ("mesh", "hfield") else 0
        if key not in hulls:
            hulls[key] = len(hulls), list(_hull(structure, geom))
        if kind == "hfield":
            size, heights = heights_of(structure, geom)
            terrain[geom] = len(terrains)
            terrains.append([heights.shape, size, heights])
        kinds[geom], hull_index[geom] = KINDS.index(kind), hulls[key][0]

    groups, pair_group = np.unique(np.sort(cluster[pairs]) @ [len(clusters), 1], return_inverse=True)
    yield len(clusters), _FRICTION_MIXES.index(structure.friction_mix), len(hulls), len(terrains)
    yield from (kinds, structure.geom_bodyid, hull_index, cluster, colliders)
    has_priority = (structure.pair_sources[:, None] == pairs[..., None]).all(axis=2)
    yield from (pairs, np.where(structure.pair_has_own, _OWN_FRICTION, has_priority @ [1, 2]))
    yield from ([] if structure.pair_dim is None else structure.pair_dim, terrain)
    first, second = np.divmod(groups, max(len(clusters), 1))
    yield from _lists_by(first, len(clusters), second)
    yield from _lists_by(pair_group, len(groups), np.arange(len(pairs)))
    yield from itertools.chain(*(arrays for _, arrays in hulls.values()), *terrains)


def _hull(structure: rigid.Structure, geom: int) -> Iterator[Sequence | np.ndarray]:
    kind = structure.geom_type[geom]
    hull = _CORES.get(kind) or mesh_hull(structure, geom, structure.full_hulls, polygons_of)
    low, high = hull.vertices.min(axis=0), hull.vertices.max(axis=0)
    if kind == "ellipsoid":
        low, high = -np.ones(3), np.ones(3)
    elif kind == "hfield":
        size, heights = heights_of(structure, geom)
        low, high = -size, np.r_[size[:2], heights.max()]
    yield from (hull.vertices, hull.normals, np.r_[high + low, high - low] / 2)
    starts, entries = _lists(hull.faces)
    corners, faces = np.array(entries, int), np.repeat(np.arange(len(hull.faces)), np.diff(starts))
    following = np.arange(1, len(corners) + 1)
    following[starts[1:] - 1] = starts[:-1]
    yield from (starts, corners)
    yield from _lists_by(corners, len(hull.vertices), faces)
    # The only edge of a cylinder or a capsule is along its axis.
    along = np.arange(len(hull.vertices))
    starts, ends = (along, along ^ 1) if kind in ("cylinder", "capsule") else (corners, corners[following])
    yield from _lists_by(starts, len(hull.vertices), ends)
