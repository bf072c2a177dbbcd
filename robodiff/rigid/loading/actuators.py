"""Reads a compiled model's actuators."""

from typing import Any

import numpy as np

from robodiff._common.joint_layout import SLIDE
from robodiff.rigid.loading.switches import Switches, limits, uses
from robodiff.rigid.loading.tendons import followed_tendons
from robodiff.rigid.mechanism import ACTUATOR, Dynamics, Transmission, table

_UNLIMITED = [-np.inf, np.inf]
_LEAST_TIME_CONSTANT = 1e-15  # s, MuJoCo's floor


def control_indices(mj: Any, actuators: np.ndarray) -> np.ndarray:
    """An actuator may have several controls and several outputs, which shifts those of the ones after it."""
    return mj.actuator_ctrladr[actuators]


def transmission_kinds(mj: Any) -> np.ndarray:
    """A `Transmission` for each, or -1."""
    from mujoco import mjtTrn

    ours = {
        int(mjtTrn.mjTRN_JOINT): Transmission.JOINT,
        int(mjtTrn.mjTRN_JOINTINPARENT): Transmission.JOINT_IN_PARENT,
        int(mjtTrn.mjTRN_TENDON): Transmission.TENDON,
        int(mjtTrn.mjTRN_SITE): Transmission.SITE,
    }
    kinds = np.array([ours.get(kind, -1) for kind in mj.actuator_trntype], int)
    on_joint = np.flatnonzero(np.isin(kinds, (Transmission.JOINT, Transmission.JOINT_IN_PARENT)))
    kinds[on_joint[mj.jnt_type[mj.actuator_trnid[on_joint, 0]] >= SLIDE]] = Transmission.PLAIN_JOINT
    return kinds


def supported_actuators(switches: Switches) -> np.ndarray:
    """If actuators are ignored, only those remain that are a gain, a spring and a damper on one hinge or slide."""
    from mujoco import mjtBias, mjtGain

    mj, kinds = switches.mj, transmission_kinds(switches.mj)
    supported = (kinds >= 0) & (mj.actuator_dyntype <= Dynamics.EXACT_FILTER) & (mj.actuator_plugin < 0)
    supported &= (mj.actuator_gaintype <= int(mjtGain.mjGAIN_AFFINE)) & (
        mj.actuator_biastype <= int(mjtBias.mjBIAS_AFFINE)
    )
    supported &= ~uses(mj, "actuator", len(kinds), "delay", "damping", "dampingpoly", "armature")
    supported[kinds == Transmission.TENDON] &= followed_tendons(mj)[mj.actuator_trnid[kinds == Transmission.TENDON, 0]]
    if switches.keeps("actuators"):
        return supported
    has_more = (
        (mj.actuator_dyntype != 0)
        | (mj.actuator_gaintype != 0)
        | (mj.actuator_biastype * mj.actuator_biasprm[:, 0] != 0)
    )
    return supported & (kinds == Transmission.PLAIN_JOINT) & ~has_more


def shared_limits(mj: Any, actuators: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each joint, and each tendon, limits a force that is not that of one actuator of its own."""
    from mujoco import mjtWrap

    kinds, (targets, references) = transmission_kinds(mj)[actuators], mj.actuator_trnid[actuators].T
    on_tendons = np.bincount(targets[kinds == Transmission.TENDON], minlength=mj.ntendon)
    is_shared = np.bincount(targets[kinds == Transmission.PLAIN_JOINT], minlength=mj.njnt) > 1

    def add_between(bodies: np.ndarray) -> None:
        is_shared[mj.dof_jntid[moves[bodies].any(axis=0) & ~moves[bodies].all(axis=0)]] = True

    for kind, target, reference in zip(kinds, targets, references, strict=True):
        if kind == Transmission.SITE:
            add_between(np.array([mj.site_bodyid[target], mj.site_bodyid[reference] if reference >= 0 else 0]))
        elif kind == Transmission.TENDON:
            path = mj.tendon_adr[target] + np.arange(mj.tendon_num[target])
            is_shared[mj.wrap_objid[path[mj.wrap_type[path] == int(mjtWrap.mjWRAP_JOINT)]]] = True
            add_between(mj.site_bodyid[mj.wrap_objid[path[mj.wrap_type[path] == int(mjtWrap.mjWRAP_SITE)]]])
    return is_shared & (mj.jnt_actfrclimited != 0), (on_tendons > 1) & (mj.tendon_actfrclimited != 0)


def read_actuators(switches: Switches, actuators: np.ndarray, has_gravcomp: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """Their table and their arrays."""
    mj = switches.mj
    kinds, targets, dynamics = (
        transmission_kinds(mj)[actuators],
        mj.actuator_trnid[actuators],
        mj.actuator_dyntype[actuators],
    )
    gears, is_plain = mj.actuator_gear[mj.actuator_outadr[actuators]], kinds == Transmission.PLAIN_JOINT
    has_axis = kinds > Transmission.TENDON
    gear, is_on = np.where(has_axis, 1, gears[:, 0]), _are_on(switches, actuators)[:, None]
    gain = is_on * mj.actuator_gainprm[actuators, :3] * np.where(mj.actuator_gaintype[actuators, None], 1, [1, 0, 0])
    bias = is_on * mj.actuator_biasprm[actuators, :3] * (mj.actuator_biastype[actuators, None] != 0)

    # MuJoCo clips the actuator's force and then the joint's or the tendon's. Two clips in a row are one clip.
    outer, bears_gravcomp = np.tile(_UNLIMITED, (len(actuators), 1)), np.zeros(len(actuators), bool)
    for prefix, own, scale in (
        ("jnt_actfrc", is_plain, gear),
        ("tendon_actfrc", kinds == Transmission.TENDON, 1 + 0 * gear),
    ):
        alone = own & (((targets[:, :1] == targets[:, 0]) & own).sum(axis=1) == 1)
        outer[alone] = np.sort(limits(mj, prefix, targets[alone, 0]) / np.where(scale == 0, 1, scale)[alone, None])
    bears_gravcomp[is_plain] = mj.jnt_actgravcomp[targets[is_plain, 0]] & has_gravcomp
    bears_gravcomp &= np.isfinite(outer[:, 0]) & (gear != 0)
    folded = np.where(bears_gravcomp[:, None], _UNLIMITED, outer)
    controls = limits(mj, "actuator_ctrl", control_indices(mj, actuators))
    arrays = {
        "actuator_gain": gain[:, 0],
        "actuator_kp": 0 - bias[:, 1],
        "actuator_kv": 0 - bias[:, 2],
        "actuator_gear": gear,
        "actuator_ctrlrange": np.where(switches.allows("CLAMPCTRL"), controls, _UNLIMITED),
        "actuator_forcerange": np.where(
            is_on, np.clip(limits(mj, "actuator_force", actuators), *folded.T[..., None]), _UNLIMITED
        ),
    }
    optional = {
        "actuator_axis": (has_axis, gears),
        "actuator_bias": (bias[:, 0], bias[:, 0]),
        "actuator_gain_slopes": (gain[:, 1:], gain[:, 1:]),
        "actuator_timeconst": (
            dynamics,
            np.where(dynamics > Dynamics.INTEGRATOR, mj.actuator_dynprm[actuators, 0], 1).clip(_LEAST_TIME_CONSTANT),
        ),
        "actuator_actrange": (dynamics, limits(mj, "actuator_act", actuators)),
        "actuator_totalrange": (bears_gravcomp, outer),
    }
    activations = np.where(dynamics, np.cumsum(dynamics != 0) - 1, -1)
    columns = kinds, *targets.T, dynamics, activations, mj.actuator_actearly[actuators], bears_gravcomp
    listed = table(ACTUATOR, zip(*columns, strict=True))
    return listed, arrays | {name: array for name, (needed, array) in optional.items() if needed.any()}


def _are_on(switches: Switches, actuators: np.ndarray) -> np.ndarray:
    groups, disabled = switches.mj.actuator_group[actuators], switches.mj.opt.disableactuator * switches.keeps("flags")
    return np.array([not (group >= 0 and disabled >> int(group) & 1) for group in groups], bool) & switches.allows(
        "ACTUATION"
    )
