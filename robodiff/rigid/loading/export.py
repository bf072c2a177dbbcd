"""Writes a model's current values into a new MjModel."""

import copy
import warnings
from typing import Any

import jax
import numpy as np

from robodiff._common.arrays import is_traced
from robodiff.rigid.loading.actuators import control_indices, read_actuators
from robodiff.rigid.loading.compiled import SCALED, plain_arrays
from robodiff.rigid.loading.hulls import mesh_vertices
from robodiff.rigid.loading.pair_elements import add_pair_elements, has_new_restitution, pair_values
from robodiff.rigid.loading.switches import Switches
from robodiff.rigid.loading.tendons import tendon_arrays
from robodiff.rigid.loading.urdf_inertias import principal_axes
from robodiff.rigid.mechanism import Transmission

_SHAPING = {"body_pos", "body_quat", "body_ipos", "body_inertia", "jnt_pos", "jnt_axis"}
_SHAPING |= {"geom_pos", "geom_quat", "geom_size", "site_pos", "site_quat"}


def to_mujoco(model: Any) -> Any:
    """Only what differs from the file is written, so that features that were ignored or switched off are kept."""
    import mujoco

    if is_traced(model):
        raise TypeError("to_mujoco needs the model's values, so it cannot run under jit, vmap or grad")
    if np.ndim(model.gravity) != 1:
        raise ValueError("to_mujoco takes one model, but this is a batch of them")
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)
    structure = model.structure
    switches = Switches(structure.source.compiled, structure.ignored)
    loaded = plain_arrays(switches, structure.geom_type) | tendon_arrays(switches)
    changes = {name: np.asarray(getattr(model, name) != array) for name, array in loaded.items()}
    changes = {name: changed for name, changed in changes.items() if changed.any()}
    is_reshaped = bool(_SHAPING & changes.keys())
    mj = _with_room_for(model, is_reshaped)

    for name, changed in changes.items():
        _write(model, mj, name, changed)
    if model.eq_data is not None:
        mj.eq_data[structure.mechanism.equality_id, :11] = model.eq_data
    _write_pairs(model, mj)
    _write_actuators(model, mj, switches)
    if is_reshaped:
        # The compiler's bounding boxes and short cuts are for the old geometry.
        mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE)
        mj.body_sameframe[1:] = mj.geom_sameframe[:] = mj.site_sameframe[:] = 0
    try:
        mujoco.mj_setConst(mj, mujoco.MjData(mj))
    except mujoco.FatalError as error:
        raise ValueError(
            f"MuJoCo cannot take these values without the model's file, so use from_mjcf: {error}"
        ) from None
    return mj


def _write(model: Any, mj: Any, name: str, changed: np.ndarray) -> None:
    values = getattr(model, name)
    if name in ("gravity", "density", "viscosity", "wind"):
        setattr(mj.opt, name, values)
    elif name == "body_inertia":
        for body in np.flatnonzero(changed.any(axis=(1, 2))):
            mj.body_inertia[body], mj.body_iquat[body] = principal_axes(values[body])
    elif name == "geom_size":
        _write_sizes(model, mj)
    elif name == "geom_friction":
        mj.geom_friction[:, 0] = values
    elif name == "tendon_range":
        _write_limits(mj, "tendon_", np.arange(mj.ntendon), values, changed[:, 0] | changed[:, 1])
    else:
        getattr(mj, name)[changed] = values[changed]


def _write_limits(mj: Any, prefix: str, rows: np.ndarray, ranges: np.ndarray, changed: np.ndarray) -> None:
    getattr(mj, f"{prefix}range")[rows[changed]], getattr(mj, f"{prefix}limited")[rows[changed]] = ranges[changed], True


def _with_room_for(model: Any, is_reshaped: bool) -> Any:
    """New pairs, and a mass matrix that is no longer diagonal, change the sizes of an MjModel's arrays."""
    loaded, spec = model.structure.source.compiled, model.structure.source.spec
    pairs = pair_values(model, loaded)
    has_new = (pairs.is_changed & (pairs.element < 0)).any() or has_new_restitution(model, loaded)
    if spec is None or not (has_new or (is_reshaped and loaded.dof_simplenum.any())):
        if has_new:
            warnings.warn(
                "from_mujoco keeps no file to add <pair> elements to: their friction is lost, and any new restitution",
                stacklevel=4,
            )
        return copy.copy(loaded)
    spec = spec.copy()
    add_pair_elements(model, spec)
    for body in spec.bodies if is_reshaped else ():
        body.simple = False
    mj = spec.compile()
    mj.body_mass[:], mj.body_inertia[:] = loaded.body_mass, loaded.body_inertia
    return mj


def _write_pairs(model: Any, mj: Any) -> None:
    pairs = pair_values(model, mj)
    own = pairs.is_changed & (pairs.element >= 0)
    for field, values in (("dim", pairs.condim), ("friction", pairs.friction), ("margin", pairs.margin)):
        getattr(mj, f"pair_{field}")[pairs.element[own]] = values[own]


def _write_sizes(model: Any, mj: Any) -> None:
    types = np.array(model.structure.geom_type)
    sizes = np.where(np.isin(types, SCALED)[:, None], model.geom_size * mj.geom_size, model.geom_size)
    for geom in np.flatnonzero((sizes != mj.geom_size).any(axis=1) & (mj.geom_rbound > 0)):
        growth = max(new / old for new, old in zip(sizes[geom], mj.geom_size[geom], strict=True) if old > 0)
        mj.geom_rbound[geom] *= growth
        mj.geom_aabb[geom] = np.repeat([0, mj.geom_rbound[geom]], 3)
    mj.geom_size[:] = sizes
    for kind, asset in {(types[geom], mj.geom_dataid[geom]) for geom in np.flatnonzero(np.isin(types, SCALED))}:
        scales = model.geom_size[(types == kind) & (mj.geom_dataid == asset)]
        if (scales != scales[0]).any():
            name = getattr(mj, kind)(asset).name
            warnings.warn(f"geoms of different sizes share {kind} {name!r}: it is not scaled", stacklevel=5)
        elif kind == "hfield":
            mj.hfield_size[asset] *= scales[0, [0, 1, 2, 2]]
        elif (scales != 1).any():
            mesh_vertices(mj, asset)[:] *= scales[0]
            normals = mj.mesh_polynormal[mj.mesh_polyadr[asset] :][: mj.mesh_polynum[asset]]
            normals[:] = normals / scales[0] / np.linalg.norm(normals / scales[0], axis=1, keepdims=True)


def _write_actuators(model: Any, mj: Any, switches: Switches) -> None:
    import mujoco

    ids = model.structure.actuator_id
    listed, loaded = read_actuators(switches, ids, model.body_gravcomp is not None)

    def changed(*names: str) -> np.ndarray:
        differences = (
            getattr(model, name) != loaded[name] for name in map("actuator_{}".format, names) if name in loaded
        )
        return np.any([np.zeros(len(ids)), *(own.any(axis=tuple(range(1, own.ndim))) for own in differences)], axis=0)

    _write_limits(mj, "actuator_ctrl", control_indices(mj, ids), model.actuator_ctrlrange, changed("ctrlrange"))
    # A joint's own limit is part of the force range, which no longer stands for it once it or the gear has changed.
    refolded, is_plain = changed("forcerange", "gear"), listed["transmission"] == Transmission.PLAIN_JOINT
    _write_limits(mj, "actuator_force", ids, model.actuator_forcerange, refolded)
    mj.jnt_actfrclimited[listed["target"][refolded & is_plain & (listed["bears_gravcomp"] == 0)]] = False
    mj.tendon_actfrclimited[listed["target"][refolded & (listed["transmission"] == Transmission.TENDON)]] = False
    has_axis = listed["transmission"][:, None] > Transmission.TENDON
    axes = np.where(has_axis, 0 if model.actuator_axis is None else model.actuator_axis, np.eye(6)[0])
    mj.actuator_gear[mj.actuator_outadr[ids]] = model.actuator_gear[:, None] * axes

    own = changed("gain", "kp", "kv", "bias", "gain_slopes")
    gain = np.where(model.structure.is_servo, model.actuator_kp, model.actuator_gain)
    bias = 0 * gain if model.actuator_bias is None else model.actuator_bias
    mj.actuator_gainprm[ids[own], 0] = gain[own]
    mj.actuator_biasprm[ids[own], :3] = np.c_[bias, -model.actuator_kp, -model.actuator_kv][own]
    mj.actuator_biastype[ids[own & mj.actuator_biasprm[ids, :3].any(axis=1)]] = int(mujoco.mjtBias.mjBIAS_AFFINE)
    if (own := changed("gain_slopes")).any():
        mj.actuator_gainprm[ids[own], 1:3] = model.actuator_gain_slopes[own]
        mj.actuator_gaintype[ids[own]] = int(mujoco.mjtGain.mjGAIN_AFFINE)
    if (own := changed("timeconst", "actrange")).any():
        mj.actuator_dynprm[ids[own], 0] = model.actuator_timeconst[own]
        _write_limits(mj, "actuator_act", ids, model.actuator_actrange, changed("actrange"))
