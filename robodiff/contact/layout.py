"""Packs all that is fixed about a scene and its stepping model into the one array of words that the kernels read.

native/src/contact/options.hpp, rigid/model.hpp, rigid/mechanism.hpp and collision/geoms.hpp unpack it, in this order.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from robodiff import rigid
from robodiff._common.packing import lists, lists_by, packed
from robodiff.collision.internal import CORES, KINDS, core_arrays, polygons_of
from robodiff.contact.geometry import heights_of, listed_contacts, mesh_hull, ordered_pairs
from robodiff.contact.models import Dynamic, Quasistatic, Stepper
from robodiff.contact.outside import Outside

_FRICTION_MIXES = ("max", "geometric", "min")
_OWN_FRICTION = 3  # after the rules that mix, take the first geom's, and take the second's


@functools.lru_cache(maxsize=64)
def layout_of(structure: rigid.Structure, stepper: Stepper, outside: Outside) -> np.ndarray:
    """(words,), of int32."""
    is_quasistatic = isinstance(stepper, Quasistatic)
    whole = is_quasistatic, stepper.coulomb, stepper.smooth_motion, stepper.directions, min(stepper.max_iter, 2**20)
    real = stepper.max_push_out, stepper.tol, getattr(stepper, "regularization", 0), stepper.smooth_geometry
    options = packed([[*whole, listed_contacts(structure, stepper.max_contacts)], np.array(real, float)])
    return np.concatenate([options, packed(_outside(structure, outside)), _packed_structure(structure)])


@functools.lru_cache(maxsize=16)
def layout_for_pairs(structure: rigid.Structure, pairs: tuple[tuple[int, int], ...]) -> np.ndarray:
    """For kernels that only measure these pairs of geoms."""
    listed = np.array(pairs, int).reshape(-1, 2)
    unused: dict = {"pair_sources": listed, "pair_has_own": np.zeros(len(listed), bool), "pair_dim": None}
    return layout_of(dataclasses.replace(structure, pairs=listed, **unused), Dynamic(max_contacts=1), Outside())


@functools.lru_cache(maxsize=16)
def _packed_structure(structure: rigid.Structure) -> np.ndarray:
    roots, body_tree = _trees(structure)
    return packed(
        [*_topology(structure, roots, body_tree), *_mechanism(structure), *_geoms(structure, len(roots), body_tree)]
    )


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
    yield from lists_by(structure.jnt_bodyid, structure.nbody, np.arange(len(structure.jnt_bodyid)))
    yield from lists(map(np.flatnonzero, structure.moves))
    weld = structure.source.compiled.body_weldid
    yield from lists_by(weld[weld != bodies], structure.nbody, bodies[weld != bodies])
    yield from lists(np.flatnonzero(structure.moves[body, :dof]) for dof, body in enumerate(dof_body))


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
    yield from lists_by(first, len(clusters), second)
    yield from lists_by(pair_group, len(groups), np.arange(len(pairs)))
    yield from itertools.chain(*(arrays for _, arrays in hulls.values()), *terrains)


def _hull(structure: rigid.Structure, geom: int) -> Iterator[np.ndarray]:
    kind, corners = structure.geom_type[geom], None
    if kind == "hfield":
        size, heights = heights_of(structure, geom)
        corners = np.array([-size, np.r_[size[:2], heights.max()]])
    return core_arrays(kind, CORES.get(kind) or mesh_hull(structure, geom, structure.full_hulls, polygons_of), corners)
