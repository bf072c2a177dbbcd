"""Turns what MuJoCo compiled into a model's structure and arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robodiff.rigid.loading.actuators import read_actuators, supported_actuators
from robodiff.rigid.loading.equalities import read_equalities
from robodiff.rigid.loading.hulls import hull_points, reduced_hull
from robodiff.rigid.loading.names import names_of
from robodiff.rigid.loading.pairs import Pairs, contact_parameters, find_pairs, friction_mix, restitutions
from robodiff.rigid.loading.switches import Switches
from robodiff.rigid.loading.tendons import tendon_arrays, tendon_paths
from robodiff.rigid.loading.unsupported import Findings, find_unsupported, ignored_features, refuse
from robodiff.rigid.mechanism import Mechanism, Transmission
from robodiff.rigid.source import Source
from robodiff.rigid.structure import Structure, ancestry

# The geoms whose size is a scale factor.
SCALED = ("mesh", "hfield")
# The JAX back end compares every edge of one hull with every edge of the other.
_JAX_HULL_VERTICES = 32
_INDICES = (
    "body_parentid",
    "jnt_type",
    "jnt_bodyid",
    "jnt_qposadr",
    "jnt_dofadr",
    "dof_jntid",
    "geom_bodyid",
    "site_bodyid",
)


def load(
    source: Source, found: Findings, ignore: str | Iterable[str], hull_vertices: int | str | None
) -> dict[str, Any]:
    """The fields of a Model. `found` is what the reader of the file could not pass on to MuJoCo."""
    import mujoco

    most = _JAX_HULL_VERTICES if hull_vertices == "auto" else hull_vertices
    if most is not None and not (isinstance(most, int | np.integer) and most >= 4):
        raise ValueError(f"hull_vertices must be an integer of at least 4, or None or 'auto', but is {hull_vertices!r}")
    mj = source.compiled
    switches = Switches(mj, ignored_features(ignore))
    types = tuple(mujoco.mjtGeom(code).name.removeprefix("mjGEOM_").lower() for code in mj.geom_type)
    collides = (mj.geom_contype | mj.geom_conaffinity) != 0
    collides[mj.pair_geom1] = collides[mj.pair_geom2] = True
    names = names_of(mj, types, collides)
    moves = ancestry(mj.body_parentid)[:, mj.dof_bodyid]
    collides &= ~np.isin(types, switches.ignored)
    pairs = find_pairs(switches, moves, np.isin(types, ("plane", "hfield")), collides)
    refuse(found | find_unsupported(switches, names, types, pairs, moves), switches.ignored)

    collides &= ~np.isin(types, "sdf")
    meshes = np.where(np.isin(types, "mesh") & collides, mj.geom_dataid, -1)
    hulls = {mesh: reduced_hull(hull_points(mj, mesh), most) for mesh in set(meshes) - {-1}}
    actuators = np.flatnonzero(supported_actuators(switches))
    arrays = plain_arrays(switches, types) | tendon_arrays(switches) | _pair_arrays(switches, pairs)
    listed, driving = read_actuators(switches, actuators, "body_gravcomp" in arrays)
    mechanism = Mechanism(*tendon_paths(mj), listed, *read_equalities(switches))
    arrays |= driving | ({"eq_data": mj.eq_data[mechanism.equality_id, :11]} if len(mechanism.equality_id) else {})
    arrays = {name: _checked(name, array) for name, array in arrays.items()}
    driven = np.where(listed["transmission"] == Transmission.PLAIN_JOINT, listed["target"], -1)
    structure = Structure(
        nq=mj.nq,
        nv=mj.nv,
        nu=len(actuators),
        na=int(np.count_nonzero(listed["dynamics"])),
        nbody=mj.nbody,
        timestep=float(mj.opt.timestep),
        body_names=names.bodies,
        joint_names=names.joints,
        geom_names=names.geoms,
        actuator_names=tuple(names.actuators[i] for i in actuators),
        site_names=names.sites,
        tendon_names=names.tendons,
        jnt_limited=(mj.jnt_limited != 0) & switches.allows("CONSTRAINT", "LIMIT"),
        has_friction=arrays["dof_frictionloss"] > 0,
        tendon_has_friction=arrays.get("tendon_frictionloss", np.zeros(0)) > 0,
        moves=moves,
        geom_type=types,
        geom_collides=collides,
        geom_vertices=tuple(hulls.get(mesh) for mesh in meshes),
        pairs=pairs.geoms,
        pair_sources=pairs.sources,
        pair_has_own=(pairs.explicit >= 0) | (pairs.condim == 1) | switches.overrides_contacts,
        pair_dim=np.maximum(pairs.condim, 3) if "pair_spin_friction" in arrays else None,
        friction_mix=friction_mix(mj),
        actuator_id=actuators,
        actuator_dof=np.append(mj.jnt_dofadr, -1)[driven],
        actuator_qpos=np.append(mj.jnt_qposadr, -1)[driven],
        is_servo=(arrays["actuator_kp"] == arrays["actuator_gain"]) & (arrays["actuator_kp"] != 0),
        mechanism=mechanism,
        source=source,
        ignored=switches.ignored,
        full_hulls=hull_vertices == "auto",
        **{name: getattr(mj, name).astype(int) for name in _INDICES},
    )
    return {"structure": structure, **arrays}


def plain_arrays(switches: Switches, types: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Those of the whole model and of its bodies, joints, geoms and sites. Most are MuJoCo's own."""
    mj = switches.mj
    copied = ["qpos0", "qpos_spring", "body_pos", "body_quat", "body_mass", "body_ipos", "geom_pos", "geom_quat"]
    copied += ["jnt_pos", "jnt_axis", "jnt_range", "dof_armature"] + ["site_pos", "site_quat"] * (mj.nsite > 0)
    if switches.keeps("margin") and mj.jnt_margin[mj.jnt_limited != 0].any():
        copied.append("jnt_margin")
    if switches.keeps("gravcomp") and switches.has_passive_forces and mj.body_gravcomp.any():
        copied.append("body_gravcomp")
    arrays = {name: getattr(mj, name) for name in copied}
    if switches.keeps("fluid") and switches.has_passive_forces and (mj.opt.density or mj.opt.viscosity):
        arrays |= {name: getattr(mj.opt, name) for name in ("density", "viscosity", "wind")}
    return arrays | {
        "gravity": mj.opt.gravity * switches.allows("GRAVITY"),
        "body_inertia": _full_inertias(mj),
        "jnt_stiffness": mj.jnt_stiffness * switches.allows("SPRING"),
        "dof_damping": mj.dof_damping * switches.allows("DAMPER"),
        "dof_frictionloss": mj.dof_frictionloss * switches.allows("CONSTRAINT", "FRICTIONLOSS"),
        "geom_size": np.where(np.isin(types, SCALED)[:, None], 1, mj.geom_size),
        "geom_friction": mj.geom_friction[:, 0],
    }


def _pair_arrays(switches: Switches, pairs: Pairs) -> dict[str, np.ndarray]:
    (friction, margin), restitution = contact_parameters(switches, pairs), restitutions(switches.mj, pairs.geoms)
    arrays = {"pair_own_friction": friction[:, 0] * ((pairs.explicit >= 0) | switches.overrides_contacts)}
    if switches.keeps("condim") and (pairs.condim > 3).any():
        arrays["pair_spin_friction"] = friction[:, 1:]
    if switches.keeps("margin") and margin.any():
        arrays["pair_margin"] = margin
    return arrays | ({"pair_restitution": restitution} if restitution.any() else {})


def _checked(name: str, given: Any) -> np.ndarray:
    array = np.array(given, np.float64)
    if np.isnan(array).any() or (np.isinf(array).any() and not name.endswith("range")):
        raise ValueError(f"the model's {name} must be finite, but is {array.tolist()}")
    array.setflags(write=False)
    return array


def _full_inertias(mj: Any) -> np.ndarray:
    axes = Rotation.from_quat(mj.body_iquat[:, [1, 2, 3, 0]]).as_matrix()
    inertias = axes * mj.body_inertia[:, None] @ axes.mT
    return (inertias + inertias.mT) / 2
