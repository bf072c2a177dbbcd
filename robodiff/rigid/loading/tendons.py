"""Reads a compiled model's tendons."""

import itertools
from typing import Any

import numpy as np

from robodiff.rigid.loading.switches import Switches, limits, uses
from robodiff.rigid.mechanism import TENDON_LEG, TENDON_TERM, table


def followed_tendons(mj: Any) -> np.ndarray:
    """Whether we can follow each tendon's path: it has no spool, no capstan, and no side site inside its geom."""
    import mujoco

    followed = ~uses(mj, "tendon", mj.ntendon, "capnum")
    if not mj.ntendon:
        return followed
    data = mujoco.MjData(mj)
    mujoco.mj_kinematics(mj, data)
    for tendon, wrap in _wraps(mj):
        if mj.wrap_type[wrap] > int(mujoco.mjtWrap.mjWRAP_CYLINDER):
            followed[tendon] = False
        elif mj.wrap_type[wrap] >= int(mujoco.mjtWrap.mjWRAP_SPHERE) and (side := round(mj.wrap_prm[wrap])) >= 0:
            geom = mj.wrap_objid[wrap]
            followed[tendon] &= np.linalg.norm(data.site_xpos[side] - data.geom_xpos[geom]) >= mj.geom_size[geom, 0]
    return followed


def tendon_paths(mj: Any) -> tuple[np.ndarray, np.ndarray]:
    """The terms of the fixed tendons and the legs of the spatial ones. One that we cannot follow has none."""
    from mujoco import mjtWrap

    terms, legs, followed, nothing = [], [], followed_tendons(mj), (-1, -1, 0, -1)
    for tendon, wraps in itertools.groupby(_wraps(mj), lambda pair: pair[0]):
        last_site, pulley, obstacle = -1, -1, nothing
        for _, wrap in wraps if followed[tendon] else ():
            kind, target = mjtWrap(mj.wrap_type[wrap]), mj.wrap_objid[wrap]
            if kind == mjtWrap.mjWRAP_JOINT:
                terms.append((tendon, target, wrap))
            elif kind == mjtWrap.mjWRAP_PULLEY:
                last_site, pulley = -1, wrap
            elif kind == mjtWrap.mjWRAP_SITE:
                legs += [(tendon, last_site, target, pulley, *obstacle)] * int(last_site >= 0)
                last_site, obstacle = target, nothing
            else:
                obstacle = target, mj.geom_bodyid[target], kind == mjtWrap.mjWRAP_CYLINDER, round(mj.wrap_prm[wrap])
    return table(TENDON_TERM, terms), table(TENDON_LEG, legs)


def tendon_arrays(switches: Switches) -> dict[str, np.ndarray]:
    mj = switches.mj
    if not mj.ntendon:
        return {}
    acts = followed_tendons(mj) & switches.keeps("tendons")
    is_limited = acts & switches.allows("CONSTRAINT", "LIMIT")
    return {
        "tendon_range": np.where(is_limited[:, None], limits(mj, "tendon_"), [-np.inf, np.inf]),
        "tendon_margin": mj.tendon_margin * switches.keeps("margin"),
        "tendon_stiffness": mj.tendon_stiffness * acts * switches.allows("SPRING"),
        "tendon_damping": mj.tendon_damping * acts * switches.allows("DAMPER"),
        "tendon_frictionloss": mj.tendon_frictionloss * acts * switches.allows("CONSTRAINT", "FRICTIONLOSS"),
        "tendon_lengthspring": mj.tendon_lengthspring,
        "tendon_length0": mj.tendon_length0,
        "wrap_prm": mj.wrap_prm,
    }


def _wraps(mj: Any) -> list[tuple[int, int]]:
    """Each element of each tendon's path, after that tendon."""
    return [(k, mj.tendon_adr[k] + step) for k in range(mj.ntendon) for step in range(mj.tendon_num[k])]
