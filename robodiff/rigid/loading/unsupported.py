"""Finds what in an MjModel would change the physics and has no counterpart here."""

from collections.abc import Iterable

import numpy as np

from robodiff.rigid.loading.actuators import shared_limits, supported_actuators
from robodiff.rigid.loading.equalities import active_equalities, supported_equalities
from robodiff.rigid.loading.names import Names
from robodiff.rigid.loading.pairs import Pairs
from robodiff.rigid.loading.switches import Switches, uses
from robodiff.rigid.loading.tendons import followed_tendons

# Each name that `ignore` accepts, with the part of that feature that is refused, if any.
FEATURES = {
    "actuators": "muscles, slider-cranks, adhesion, delays, and actuators with several controls or their own model",
    "adhesion": "adhesive contacts",
    "anisotropic_friction": "friction that depends on the direction",
    "condim": "",
    "ellipsoid": "",
    "equality": "equalities of deformable bodies, or of tendons that are refused",
    "flags": "",
    "flex": "deformable bodies",
    "fluid": "the ellipsoid model of a fluid",
    "gravcomp": "",
    "hfield": "",
    "invalid_inertia": "inertias with a negative principal moment",
    "margin": "",
    "mimic": "mimic joints that follow no hinge or slide joint",
    "nonlinear_joints": "polynomial or plastic springs and dampers",
    "plugins": "plugins that apply forces",
    "sdf": "signed distance fields that can collide",
    "shared_force_limits": "a limit on the sum of several actuators' forces, or on what one gives a joint indirectly",
    "surface_velocity": "moving surfaces",
    "tendons": "tendons with armature, nonlinear springs or dampers, spools, capstans, or a side site inside a geom",
    "unreadable_meshes": "collision meshes that cannot be found or read",
}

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


def ignored_features(ignore: str | Iterable[str]) -> tuple[str, ...]:
    ignored = {ignore} if isinstance(ignore, str) else set(ignore)
    if unknown := ignored - set(FEATURES):
        raise ValueError(f"ignore has no feature named {unknown.pop()!r}; it has {', '.join(FEATURES)}")
    return tuple(sorted(ignored | ({"mimic"} if "equality" in ignored else set())))


def refuse(found: Findings, ignored: tuple[str, ...]) -> None:
    if refused := {feature: parts for feature, parts in found.items() if parts and feature not in ignored}:
        raise UnsupportedModelError(refused)


def find_unsupported(
    switches: Switches, names: Names, types: tuple[str, ...], pairs: Pairs, moves: np.ndarray
) -> Findings:
    import mujoco

    mj = switches.mj

    def named(labels: Iterable[str], used: np.ndarray) -> list[str]:
        return [label for label, is_used in zip(labels, used, strict=True) if is_used]

    def elements(kind: str, used: np.ndarray) -> list[str]:
        code = getattr(mujoco.mjtObj, f"mjOBJ_{kind.upper()}")
        return [mujoco.mj_id2name(mj, code, i) or f"{kind} {i}" for i in np.flatnonzero(used)]

    collides, is_paired = np.isin(np.arange(mj.ngeom), pairs.geoms), np.isin(np.arange(mj.npair), pairs.explicit)
    is_sticky = uses(mj, "geom", mj.ngeom, "adhesion") & np.isin(np.arange(mj.ngeom), pairs.geoms[pairs.explicit < 0])
    supported = supported_actuators(switches)
    shared_joints, shared_tendons = shared_limits(mj, np.flatnonzero(supported), moves)
    nonlinear = uses(mj, "jnt", mj.njnt, "stiffnesspoly", "springyield")
    nonlinear[mj.dof_jntid[uses(mj, "dof", mj.nv, "dampingpoly")]] = True
    odd_tendons = uses(mj, "tendon", mj.ntendon, "stiffnesspoly", "springyield", "dampingpoly", "armature")
    odd_tendons |= ~followed_tendons(mj) & uses(
        mj, "tendon", mj.ntendon, "limited", "stiffness", "damping", "frictionloss"
    )
    anisotropic = (mj.pair_friction[:, 0] != mj.pair_friction[:, 1]) & (mj.pair_dim > 1)
    anisotropic |= (mj.pair_friction[:, 3] != mj.pair_friction[:, 4]) & (mj.pair_dim > 4) & switches.keeps("condim")
    passive_plugins = np.ones(mj.nplugin, bool)
    for owners in (mj.geom_plugin, mj.sensor_plugin, mj.actuator_plugin):
        passive_plugins[owners[owners >= 0]] = False
    return {
        "actuators": named(names.actuators, ~supported),
        "adhesion": named(names.geoms, is_sticky)
        + elements("pair", is_paired & uses(mj, "pair", mj.npair, "adhesion")),
        "anisotropic_friction": elements("pair", is_paired & anisotropic),
        "equality": elements("equality", active_equalities(switches) & ~supported_equalities(mj)),
        "flex": elements("flex", np.ones(mj.nflex, bool)),
        "fluid": named(names.geoms, (mj.geom_fluid[:, 0] != 0) & bool(mj.opt.density or mj.opt.viscosity)),
        "nonlinear_joints": named(names.joints, nonlinear),
        "plugins": elements("plugin", passive_plugins),
        "sdf": named(names.geoms, collides & np.isin(types, "sdf")),
        "shared_force_limits": named(names.joints, shared_joints) + named(names.tendons, shared_tendons),
        "surface_velocity": named(names.geoms, collides & uses(mj, "geom", mj.ngeom, "surfacevel")),
        "tendons": named(names.tendons, odd_tendons),
    }
