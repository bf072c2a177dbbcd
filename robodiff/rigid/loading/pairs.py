"""Which geoms may collide under MuJoCo's filters, and where each pair's friction comes from."""

from typing import Any, NamedTuple

import numpy as np


class Pairs(NamedTuple):
    geoms: np.ndarray  # (npair, 2), a plane first
    sources: np.ndarray  # (npair, 2), the geoms whose contact parameters count
    explicit: np.ndarray  # index of the <pair> element, or -1
    condim: np.ndarray


def is_disabled(mj: Any, flag: str) -> bool:
    import mujoco

    return bool(mj.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{flag}", 0)))


def find_pairs(mj: Any, moves: np.ndarray, is_plane: np.ndarray, usable: np.ndarray) -> Pairs:
    """Pairs of `usable` geoms. Those that no joint can move against each other are left out."""
    body = mj.geom_bodyid
    allowed = (mj.geom_contype[:, None] & mj.geom_conaffinity) != 0
    allowed = (allowed | allowed.T) & ~_filtered_bodies(mj)[np.ix_(body, body)]
    explicit = np.full(allowed.shape, -1)
    explicit[mj.pair_geom1, mj.pair_geom2] = explicit[mj.pair_geom2, mj.pair_geom1] = np.arange(mj.npair)

    rigid_group = np.unique(moves, axis=0, return_inverse=True)[1].ravel()[body]
    possible = (rigid_group[:, None] != rigid_group) & np.outer(usable, usable) & ~np.outer(is_plane, is_plane)
    geoms = np.argwhere(np.triu((allowed | (explicit >= 0)) & possible & (not is_disabled(mj, "CONTACT"))))
    geoms = np.where(is_plane[geoms[:, 1:]], geoms[:, ::-1], geoms)

    priority = mj.geom_priority[geoms]
    sources = np.where(priority < priority[:, ::-1], geoms[:, ::-1], geoms)
    explicit = explicit[geoms[:, 0], geoms[:, 1]]
    condim = mj.geom_condim[sources].max(axis=1)
    condim[explicit >= 0] = mj.pair_dim[explicit[explicit >= 0]]
    return Pairs(geoms, sources, explicit, condim)


def _filtered_bodies(mj: Any) -> np.ndarray:
    """(nbody, nbody): parent and child, unless the parent is fixed to the world, and <exclude> elements."""
    weld = mj.body_weldid
    weld_parent = weld[mj.body_parentid[weld]]
    filtered = (weld_parent[:, None] == weld) & (weld != 0) & (not is_disabled(mj, "FILTERPARENT"))
    filtered[mj.exclude_signature >> 16, mj.exclude_signature & 0xFFFF] = True
    return filtered | filtered.T
