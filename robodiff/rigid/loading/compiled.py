"""Turns what MuJoCo compiled into a model's structure and arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from robodiff.rigid.loading.hulls import reduced_hull
from robodiff.rigid.loading.names import names_of
from robodiff.rigid.loading.pairs import find_pairs
from robodiff.rigid.loading.unsupported import SHAPES, Findings, find_unsupported, refuse, supported_actuators
from robodiff.rigid.source import Source
from robodiff.rigid.structure import Structure, ancestry

# The arrays that are MuJoCo's own, unchanged.
COPIED = (
    *("qpos0", "qpos_spring", "body_pos", "body_quat", "body_mass", "body_ipos", "geom_pos", "geom_quat"),
    *("jnt_pos", "jnt_axis", "jnt_range", "jnt_stiffness", "dof_damping", "dof_armature", "dof_frictionloss"),
)
# The JAX back end compares every edge of one hull with every edge of the other.
_JAX_HULL_VERTICES = 32
_INDICES = ("body_parentid", "jnt_type", "jnt_bodyid", "jnt_qposadr", "jnt_dofadr", "dof_jntid", "geom_bodyid")


def load(
    source: Source, found: Findings, ignore: str | Iterable[str], hull_vertices: int | str | None
) -> dict[str, Any]:
    """The fields of a Model. `found` is what the reader of the file could not pass on to MuJoCo."""
    import mujoco

    most = _JAX_HULL_VERTICES if hull_vertices == "auto" else hull_vertices
    if most is not None and not (isinstance(most, int | np.integer) and most >= 4):
        raise ValueError(f"hull_vertices must be an integer of at least 4, or None or 'auto', but is {hull_vertices!r}")
    mj = source.compiled
    types = tuple(mujoco.mjtGeom(code).name.removeprefix("mjGEOM_").lower() for code in mj.geom_type)
    collides = (mj.geom_contype | mj.geom_conaffinity) != 0
    collides[mj.pair_geom1] = collides[mj.pair_geom2] = True
    names = names_of(mj, types, collides)
    moves = ancestry(mj.body_parentid)[:, mj.dof_bodyid]
    is_plane, is_mesh = np.isin(types, "plane"), np.isin(types, "mesh")
    refuse(found | find_unsupported(mj, names, types, find_pairs(mj, moves, is_plane, collides)), ignore)

    collides &= ~np.isin(types, SHAPES)
    pairs = find_pairs(mj, moves, is_plane, collides)
    own_friction = np.append(mj.pair_friction[:, 0], 0)[pairs.explicit] * (pairs.condim > 1)
    meshes = np.where(is_mesh & collides, mj.geom_dataid, -1)
    hulls = {mesh: reduced_hull(mesh_vertices(mj, mesh).astype(float), most) for mesh in set(meshes) - {-1}}
    actuators = np.flatnonzero(supported_actuators(mj))
    driven = mj.actuator_trnid[actuators, 0]
    arrays = {name: getattr(mj, name) for name in COPIED} | actuator_arrays(mj, actuators)
    arrays |= {
        "gravity": mj.opt.gravity,
        "body_inertia": full_inertias(mj),
        "geom_size": np.where(is_mesh[:, None], 1, mj.geom_size),
        "geom_friction": mj.geom_friction[:, 0],
        "pair_own_friction": own_friction,
    }
    arrays = {name: np.array(array, np.float64) for name, array in arrays.items()}
    for name, array in arrays.items():
        if np.isnan(array).any() or (np.isinf(array).any() and not name.endswith("range")):
            raise ValueError(f"the model's {name} must be finite, but is {array.tolist()}")
        array.setflags(write=False)
    structure = Structure(
        nq=mj.nq,
        nv=mj.nv,
        nu=len(actuators),
        nbody=mj.nbody,
        timestep=float(mj.opt.timestep),
        body_names=names.bodies,
        joint_names=names.joints,
        geom_names=names.geoms,
        actuator_names=tuple(names.actuators[i] for i in actuators),
        jnt_limited=mj.jnt_limited != 0,
        has_friction=mj.dof_frictionloss > 0,
        moves=moves,
        geom_type=types,
        geom_collides=collides,
        geom_vertices=tuple(hulls.get(mesh) for mesh in meshes),
        pairs=pairs.geoms,
        pair_sources=pairs.sources,
        pair_has_own=(pairs.explicit >= 0) | (pairs.condim == 1),
        friction_mix=("max", "geometric", "min")[getattr(mj.opt, "fricmix", 0)],
        actuator_id=actuators,
        actuator_dof=mj.jnt_dofadr[driven].astype(int),
        actuator_qpos=mj.jnt_qposadr[driven].astype(int),
        is_servo=(arrays["actuator_kp"] == arrays["actuator_gain"]) & (arrays["actuator_kp"] != 0),
        source=source,
        full_hulls=hull_vertices == "auto",
        **{name: getattr(mj, name).astype(int) for name in _INDICES},
    )
    return {"structure": structure, **arrays}


def mesh_vertices(mj: Any, mesh: int) -> np.ndarray:
    return mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]]


def full_inertias(mj: Any) -> np.ndarray:
    axes = Rotation.from_quat(mj.body_iquat[:, [1, 2, 3, 0]]).as_matrix()
    inertias = axes * mj.body_inertia[:, None] @ axes.mT
    return (inertias + inertias.mT) / 2


def control_indices(mj: Any, actuators: np.ndarray) -> np.ndarray:
    return mj.actuator_ctrladr[actuators] if hasattr(mj, "actuator_ctrladr") else actuators


def actuator_arrays(mj: Any, actuators: np.ndarray) -> dict[str, np.ndarray]:
    def limits(prefix: str, indices: np.ndarray) -> np.ndarray:
        limited, ranges = getattr(mj, f"{prefix}limited"), getattr(mj, f"{prefix}range")
        return np.where(limited[indices, None], ranges[indices], [-np.inf, np.inf])

    joints, gear = mj.actuator_trnid[actuators, 0], mj.actuator_gear[actuators, 0]
    bias = mj.actuator_biasprm[actuators] * (mj.actuator_biastype[actuators, None] != 0)
    # MuJoCo clips the actuator's force and then the joint's. Two clips in a row are one clip.
    of_joint = np.sort(limits("jnt_actfrc", joints) / np.where(gear == 0, 1, gear)[:, None], axis=1)
    of_joint[np.bincount(joints, minlength=mj.njnt)[joints] > 1] = -np.inf, np.inf
    return {
        "actuator_gain": mj.actuator_gainprm[actuators, 0],
        "actuator_kp": 0 - bias[:, 1],
        "actuator_kv": 0 - bias[:, 2],
        "actuator_gear": gear,
        "actuator_ctrlrange": limits("actuator_ctrl", control_indices(mj, actuators)),
        "actuator_forcerange": np.clip(limits("actuator_force", actuators), of_joint[:, :1], of_joint[:, 1:]),
    }
