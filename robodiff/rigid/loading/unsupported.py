"""Finds what in an MjModel would change the physics and has no counterpart here."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from robodiff.joint_layout import SLIDE
from robodiff.rigid.loading.names import Names, drives_joint
from robodiff.rigid.loading.pairs import Pairs, is_disabled

FEATURES = {
    "actuators": "actuators other than motors and servos on a hinge or slide joint",
    "adhesion": "adhesive contacts",
    "anisotropic_friction": "friction that depends on the direction",
    "condim": "torsional or rolling friction (condim 4 or 6)",
    "ellipsoid": "ellipsoids that can collide",
    "equality": "equality constraints",
    "flags": "options that switch off or override part of the physics",
    "flex": "deformable bodies",
    "fluid": "fluid forces",
    "gravcomp": "gravity compensation",
    "hfield": "height fields that can collide",
    "invalid_inertia": "inertias with a negative principal moment",
    "margin": "contact or limit margins",
    "mimic": "mimic joints, which are equality constraints",
    "nonlinear_joints": "polynomial or plastic springs and dampers",
    "plugins": "plugins that apply forces",
    "sdf": "signed distance fields that can collide",
    "shared_force_limits": "a joint's force limit on the sum of several actuators",
    "surface_velocity": "moving surfaces",
    "tendons": "tendons with limits, springs, damping, friction or armature",
    "unreadable_meshes": "collision meshes that cannot be found or read",
}
SHAPES = ("ellipsoid", "hfield", "sdf")
_FLAGS = ("CONSTRAINT", "FRICTIONLOSS", "LIMIT", "PASSIVE", "SPRING", "DAMPER", "GRAVITY", "CLAMPCTRL", "ACTUATION")

# The parts of a model that use each feature.
Findings = dict[str, list[str]]


class UnsupportedModelError(ValueError):
    """`features` maps each name that `ignore` accepts to the parts of the model that use it."""

    def __init__(self, features: Findings) -> None:
        super().__init__(features)
        self.features = features

    def __str__(self) -> str:
        lines = ["the model uses features that are not supported:"]
        for feature, parts in self.features.items():
            more = f" and {len(parts) - 5} more" if len(parts) > 5 else ""
            lines.append(f"  {feature}: {FEATURES[feature]}: {', '.join(parts[:5])}{more}")
        return "\n".join([*lines, f"Remove them, or load the model without them by ignore={list(self.features)}"])


def refuse(found: Findings, ignore: str | Iterable[str]) -> None:
    ignored = {ignore} if isinstance(ignore, str) else set(ignore)
    if unknown := ignored - set(FEATURES):
        raise ValueError(f"ignore has no feature named {unknown.pop()!r}; it has {', '.join(FEATURES)}")
    if "equality" in ignored:
        ignored.add("mimic")
    if refused := {feature: parts for feature, parts in found.items() if parts and feature not in ignored}:
        raise UnsupportedModelError(refused)


def supported_actuators(mj: Any) -> np.ndarray:
    """Whether each actuator is a gain, a spring and a damper on one hinge or slide joint."""
    from mujoco import mjtBias, mjtDyn, mjtGain

    supported = drives_joint(mj)
    supported[supported] = mj.jnt_type[mj.actuator_trnid[supported, 0]] >= SLIDE
    supported &= (mj.actuator_dyntype == int(mjtDyn.mjDYN_NONE)) & (mj.actuator_gaintype == int(mjtGain.mjGAIN_FIXED))
    is_affine = (mj.actuator_biastype == int(mjtBias.mjBIAS_AFFINE)) & (mj.actuator_biasprm[:, 0] == 0)
    supported &= (is_affine | (mj.actuator_biastype == int(mjtBias.mjBIAS_NONE))) & (mj.actuator_plugin < 0)
    return supported & ~_uses(mj, "actuator", len(supported), "delay", "damping", "dampingpoly", "armature")


def find_unsupported(mj: Any, names: Names, geom_types: tuple[str, ...], pairs: Pairs) -> Findings:
    import mujoco

    def named(labels: Iterable[str], used: np.ndarray) -> list[str]:
        return [label for label, is_used in zip(labels, used, strict=True) if is_used]

    def elements(kind: str, used: np.ndarray) -> list[str]:
        code = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
        return [mujoco.mj_id2name(mj, code, i) or f"{kind} {i}" for i in np.flatnonzero(used)]

    def contacts(of_geoms: np.ndarray, of_pairs: np.ndarray, geoms: np.ndarray = pairs.geoms) -> list[str]:
        in_use = np.isin(np.arange(mj.ngeom), geoms[pairs.explicit < 0])
        in_pairs = np.isin(np.arange(mj.npair), pairs.explicit)
        return named(names.geoms, of_geoms & in_use) + elements("pair", of_pairs & in_pairs)

    collides = np.isin(np.arange(mj.ngeom), pairs.geoms)
    supported = supported_actuators(mj)
    shared = np.bincount(mj.actuator_trnid[supported, 0], minlength=mj.njnt) > 1
    nonlinear = _uses(mj, "jnt", mj.njnt, "stiffnesspoly", "springyield")
    nonlinear[mj.dof_jntid[_uses(mj, "dof", mj.nv, "dampingpoly")]] = True
    tendon_forces = ("limited", "stiffness", "stiffnesspoly", "damping", "dampingpoly", "frictionloss", "armature")
    flags = [flag.lower() for flag in _FLAGS if is_disabled(mj, flag)]
    flags += ["override"] * bool(mj.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_OVERRIDE))
    flags += ["actuatorgroupdisable"] * bool(mj.opt.disableactuator)
    anisotropic = (mj.pair_friction[:, 0] != mj.pair_friction[:, 1]) & (mj.pair_dim > 1)
    passive_plugins = np.ones(mj.nplugin, bool)
    for owners in (mj.geom_plugin, mj.sensor_plugin, mj.actuator_plugin):
        passive_plugins[owners[owners >= 0]] = False
    return {
        "actuators": named(names.actuators, ~supported),
        "adhesion": contacts(_uses(mj, "geom", mj.ngeom, "adhesion"), _uses(mj, "pair", mj.npair, "adhesion")),
        "anisotropic_friction": contacts(np.zeros(mj.ngeom, bool), anisotropic),
        "condim": contacts(mj.geom_condim > 3, mj.pair_dim > 3, pairs.sources),
        "equality": elements("equality", (mj.eq_active0 != 0) & (not is_disabled(mj, "EQUALITY"))),
        "flags": flags,
        "flex": elements("flex", np.ones(mj.nflex, bool)),
        "fluid": [option for option in ("density", "viscosity") if getattr(mj.opt, option)],
        "gravcomp": named(names.bodies, mj.body_gravcomp != 0),
        "margin": contacts(mj.geom_margin != 0, mj.pair_margin != 0)
        + named(names.joints, (mj.jnt_margin != 0) & (mj.jnt_limited != 0)),
        "nonlinear_joints": named(names.joints, nonlinear),
        "plugins": elements("plugin", passive_plugins),
        "shared_force_limits": named(names.joints, shared & (mj.jnt_actfrclimited != 0)),
        "surface_velocity": named(names.geoms, collides & _uses(mj, "geom", mj.ngeom, "surfacevel")),
        "tendons": elements("tendon", _uses(mj, "tendon", mj.ntendon, *tendon_forces)),
    } | {shape: named(names.geoms, collides & np.isin(geom_types, shape)) for shape in SHAPES}


def _uses(mj: Any, prefix: str, count: int, *fields: str) -> np.ndarray:
    """Whether each element has any of these fields set. Older versions of MuJoCo lack some of them."""
    used = np.zeros(count, bool)
    for field in fields:
        values = getattr(mj, f"{prefix}_{field}", used)
        used |= (values != 0).any(axis=tuple(range(1, values.ndim)))
    return used
