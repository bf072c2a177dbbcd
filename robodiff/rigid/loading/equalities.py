"""Reads a compiled model's equality constraints."""

from typing import Any

import numpy as np

from robodiff.rigid.loading.switches import Switches
from robodiff.rigid.loading.tendons import followed_tendons
from robodiff.rigid.mechanism import EQUALITY, EqualityKind, table

_LEAST_MOBILITY = 1e-15


def active_equalities(switches: Switches) -> np.ndarray:
    return (switches.mj.eq_active0 != 0) & switches.allows("CONSTRAINT", "EQUALITY") & switches.keeps("equality")


def supported_equalities(mj: Any) -> np.ndarray:
    supported, of_tendons = mj.eq_type <= EqualityKind.TENDON, mj.eq_type == EqualityKind.TENDON
    followed = np.append(followed_tendons(mj), True)
    supported[of_tendons] = followed[mj.eq_obj1id[of_tendons]] & followed[mj.eq_obj2id[of_tendons]]
    return supported


def read_equalities(switches: Switches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their table, MuJoCo's indices, and their springs."""
    from mujoco import mjtObj

    mj, rows, springs = switches.mj, [], []
    chosen = np.flatnonzero(active_equalities(switches) & supported_equalities(mj))
    for index in chosen:
        kind, by_sites = mj.eq_type[index], mj.eq_objtype[index] == int(mjtObj.mjOBJ_SITE)
        ends = np.array([mj.eq_obj1id[index], mj.eq_obj2id[index]])
        if kind <= EqualityKind.WELD:
            bodies = mj.site_bodyid[ends] if by_sites else ends
            mobility, is_spring = (
                mj.body_invweight0[bodies].sum(axis=0),
                (mj.body_mocapid[mj.body_rootid[bodies]] >= 0).any(),
            )
        else:
            each = mj.dof_invweight0[mj.jnt_dofadr] if kind == EqualityKind.JOINT else mj.tendon_invweight0
            mobility, is_spring = np.full(2, each[ends[ends >= 0]].sum()), False
        rows.append((kind, *ends, by_sites, is_spring))
        springs.append(_spring(mj, int(index)) / np.maximum(mobility, _LEAST_MOBILITY)[:, None])
    return table(EQUALITY, rows), chosen, np.reshape(springs, (-1, 2, 2))


def _spring(mj: Any, index: int) -> np.ndarray:
    """The stiffness and damping that solref and solimp give a constraint of unit mobility, beyond solimp's width."""
    from mujoco import mjMAXIMP, mjMINIMP

    (first, second), impedance = mj.eq_solref[index], np.clip(mj.eq_solimp[index, 1], mjMINIMP, mjMAXIMP)
    if first > 0:
        time = max(first, 2 * mj.opt.timestep)
        first, second = -1 / (time * second) ** 2, -2 / time
    return -np.array([first, second]) / (1 - impedance)
