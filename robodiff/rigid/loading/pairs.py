"""Which geoms may collide under MuJoCo's filters, and what each pair's contact is like."""

from typing import Any, NamedTuple

import numpy as np

from robodiff.rigid.loading.switches import Switches

# The name of the <tuple> in which a file keeps them: two geoms for each pair, both with its coefficient as their prm.
RESTITUTION = "restitution"
FRICTION_MIXES = ("max", "geometric", "min")


class Pairs(NamedTuple):
    geoms: np.ndarray  # (npair, 2), a plane first
    sources: np.ndarray  # (npair, 2), the geoms whose contact parameters count
    explicit: np.ndarray  # index of the <pair> element, or -1
    condim: np.ndarray


def find_pairs(switches: Switches, moves: np.ndarray, is_ground: np.ndarray, usable: np.ndarray) -> Pairs:
    """Pairs of `usable` geoms. Those that no joint can move against each other are left out, and so are two grounds."""
    mj = switches.mj
    body = mj.geom_bodyid
    allowed = (mj.geom_contype[:, None] & mj.geom_conaffinity) != 0
    allowed = (allowed | allowed.T) & ~_filtered_bodies(switches)[np.ix_(body, body)]
    allowed[mj.pair_geom1, mj.pair_geom2] = allowed[mj.pair_geom2, mj.pair_geom1] = True

    rigid_group = np.unique(moves, axis=0, return_inverse=True)[1].ravel()[body]
    possible = (rigid_group[:, None] != rigid_group) & np.outer(usable, usable) & ~np.outer(is_ground, is_ground)
    geoms = np.argwhere(np.triu(allowed & possible & switches.allows("CONSTRAINT", "CONTACT")))
    return described(mj, np.where(is_ground[geoms[:, 1:]], geoms[:, ::-1], geoms))


def described(mj: Any, geoms: np.ndarray) -> Pairs:
    explicit = np.full((mj.ngeom, mj.ngeom), -1)
    explicit[mj.pair_geom1, mj.pair_geom2] = explicit[mj.pair_geom2, mj.pair_geom1] = np.arange(mj.npair)
    priority = mj.geom_priority[geoms]
    sources = np.where(priority < priority[:, ::-1], geoms[:, ::-1], geoms)
    explicit = explicit[geoms[:, 0], geoms[:, 1]]
    condim = mj.geom_condim[sources].max(axis=1)
    condim[explicit >= 0] = mj.pair_dim[explicit[explicit >= 0]]
    return Pairs(geoms, sources, explicit, condim)


def friction_mix(mj: Any) -> str:
    return FRICTION_MIXES[getattr(mj.opt, "fricmix", 0)]


def contact_parameters(switches: Switches, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's friction against sliding, twisting and rolling, which is zero beyond its condim, and its margin."""
    mj, is_explicit = switches.mj, pairs.explicit >= 0
    a, b = mj.geom_friction[pairs.sources.T]
    friction = {"max": np.maximum(a, b), "geometric": np.sqrt(abs(a * b)), "min": np.minimum(a, b)}[friction_mix(mj)]
    margin = mj.geom_margin[pairs.geoms].sum(axis=1)
    friction[is_explicit] = mj.pair_friction[pairs.explicit[is_explicit]][:, [0, 2, 3]]
    margin[is_explicit] = mj.pair_margin[pairs.explicit[is_explicit]]
    if switches.overrides_contacts:
        friction[:], margin[:] = mj.opt.o_friction[[0, 2, 3]], mj.opt.o_margin
    return friction * (pairs.condim[:, None] >= [3, 4, 6]), margin


def restitutions(mj: Any, geoms: np.ndarray) -> np.ndarray:
    import mujoco

    given, index = {}, mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_TUPLE, RESTITUTION)
    if index >= 0:
        entries = mj.tuple_adr[index] + np.arange(mj.tuple_size[index])
        if len(entries) % 2 or (mj.tuple_objtype[entries] != int(mujoco.mjtObj.mjOBJ_GEOM)).any():
            raise ValueError(f"the tuple {RESTITUTION!r} must list geoms, two for each pair")
        values = mj.tuple_objprm[entries].reshape(-1, 2).max(axis=1)
        if not np.all((values >= 0) & (values <= 1)):
            raise ValueError(f"each restitution must be from 0 to 1, but the file has {values.tolist()}")
        given = dict(zip(map(frozenset, mj.tuple_objid[entries].reshape(-1, 2).tolist()), values, strict=True))
    return np.array([given.get(frozenset(pair), 0.0) for pair in geoms.tolist()]) if given else np.zeros(len(geoms))


def _filtered_bodies(switches: Switches) -> np.ndarray:
    """(nbody, nbody): parent and child, unless the parent is fixed to the world, and <exclude> elements."""
    mj = switches.mj
    weld = mj.body_weldid
    weld_parent = weld[mj.body_parentid[weld]]
    filtered = (weld_parent[:, None] == weld) & (weld != 0) & switches.allows("FILTERPARENT")
    filtered[mj.exclude_signature >> 16, mj.exclude_signature & 0xFFFF] = True
    return filtered | filtered.T
