"""Writes a model's current values into a new MjModel."""

import copy
import warnings
from typing import Any

import jax
import numpy as np

from robodiff.arrays import is_traced
from robodiff.rigid.loading.compiled import COPIED, actuator_arrays, control_indices, full_inertias, mesh_vertices
from robodiff.rigid.loading.urdf_inertias import principal_axes

_PLACEMENTS = ("body_pos", "body_quat", "body_ipos", "geom_pos", "geom_quat", "jnt_pos", "jnt_axis")


def to_mujoco(model: Any) -> Any:
    import mujoco

    if is_traced(model):
        raise TypeError("to_mujoco needs the model's values, so it cannot run under jit, vmap or grad")
    if np.ndim(model.gravity) != 1:
        raise ValueError("to_mujoco takes one model, but this is a batch of them")
    model = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), model)
    loaded, is_mesh = model.structure.source.compiled, np.isin(model.structure.geom_type, "mesh")
    sizes = np.where(is_mesh[:, None], model.geom_size * loaded.geom_size, model.geom_size)
    new_inertias = np.flatnonzero((model.body_inertia != full_inertias(loaded)).any(axis=(1, 2)))
    is_reshaped = bool(len(new_inertias) or (sizes != loaded.geom_size).any())
    is_reshaped |= any((getattr(model, name) != getattr(loaded, name)).any() for name in _PLACEMENTS)
    mj = _with_room_for(model, is_reshaped)

    for name in COPIED:
        getattr(mj, name)[:] = getattr(model, name)
    mj.opt.gravity, mj.geom_friction[:, 0] = model.gravity, model.geom_friction
    for body in new_inertias:
        mj.body_inertia[body], mj.body_iquat[body] = principal_axes(model.body_inertia[body])
    _write_sizes(model, mj, sizes, is_mesh)
    _write_pairs(model, mj)
    _write_actuators(model, mj)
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


def _with_room_for(model: Any, is_reshaped: bool) -> Any:
    """New pairs, and a mass matrix that is no longer diagonal, change the sizes of an MjModel's arrays."""
    structure, loaded = model.structure, model.structure.source.compiled
    is_new = (_pair_elements(model, loaded) < 0) & structure.pair_has_own
    is_new &= (loaded.geom_condim[structure.pair_sources].max(axis=1) > 1) | (model.pair_own_friction != 0)
    if structure.source.spec is None or not (is_new.any() or (is_reshaped and loaded.dof_simplenum.any())):
        if is_new.any():
            warnings.warn("from_mujoco keeps no file to add <pair> elements to: their friction is lost", stacklevel=4)
        return copy.copy(loaded)
    spec = structure.source.spec.copy()
    spec.compile()  # numbers the geoms
    for body in spec.bodies if is_reshaped else ():
        body.simple = False
    geoms = {geom.id: geom for geom in spec.geoms}
    for pair in structure.pairs[is_new]:
        for geom in pair:
            geoms[geom].name = structure.geom_names[geom]
        added = spec.add_pair(geomname1=geoms[pair[0]].name, geomname2=geoms[pair[1]].name, condim=3)
        added.solref, added.solimp = loaded.geom_solref[pair].mean(axis=0), loaded.geom_solimp[pair].mean(axis=0)
    mj = spec.compile()
    mj.body_inertia[:] = loaded.body_inertia
    return mj


def _pair_elements(model: Any, mj: Any) -> np.ndarray:
    """The <pair> of each of the model's pairs, or -1."""
    elements = {frozenset(geoms): i for i, geoms in enumerate(zip(mj.pair_geom1, mj.pair_geom2, strict=True))}
    return np.array([elements.get(frozenset(geoms), -1) for geoms in model.structure.pairs], int)


def _write_pairs(model: Any, mj: Any) -> None:
    for element, friction in zip(_pair_elements(model, mj), model.pair_own_friction, strict=True):
        if element >= 0 and (friction > 0 or mj.pair_dim[element] > 1):
            mj.pair_friction[element, :2], mj.pair_dim[element] = friction, max(mj.pair_dim[element], 3)


def _write_sizes(model: Any, mj: Any, sizes: np.ndarray, is_mesh: np.ndarray) -> None:
    for geom in np.flatnonzero((sizes != mj.geom_size).any(axis=1) & (mj.geom_rbound > 0)):
        growth = max(new / old for new, old in zip(sizes[geom], mj.geom_size[geom], strict=True) if old > 0)
        mj.geom_rbound[geom] *= growth
        mj.geom_aabb[geom] = np.repeat([0, mj.geom_rbound[geom]], 3)
    mj.geom_size[:] = sizes
    for mesh in set(mj.geom_dataid[is_mesh]):
        scales = model.geom_size[is_mesh & (mj.geom_dataid == mesh)]
        if (scales != scales[0]).any():
            warnings.warn(f"geoms of different sizes share mesh {mj.mesh(mesh).name!r}: it is not scaled", stacklevel=4)
        elif (scales != 1).any():
            mesh_vertices(mj, mesh)[:] *= scales[0]
            normals = mj.mesh_polynormal[mj.mesh_polyadr[mesh] :][: mj.mesh_polynum[mesh]]
            normals[:] = normals / scales[0] / np.linalg.norm(normals / scales[0], axis=1, keepdims=True)


def _write_actuators(model: Any, mj: Any) -> None:
    import mujoco

    ids = model.structure.actuator_id
    loaded = actuator_arrays(mj, ids)
    for kind, rows in (("ctrl", control_indices(mj, ids)), ("force", ids)):
        ranges = getattr(model, f"actuator_{kind}range")
        changed = (ranges != loaded[f"actuator_{kind}range"]).any(axis=1)
        getattr(mj, f"actuator_{kind}range")[rows[changed]] = ranges[changed]
        getattr(mj, f"actuator_{kind}limited")[rows[changed]] = True
    # A joint's own limit is part of the force range, which no longer stands for it once it or the gear has changed.
    refolded = changed | (model.actuator_gear != loaded["actuator_gear"])
    mj.actuator_forcerange[ids[refolded]] = model.actuator_forcerange[refolded]
    mj.actuator_forcelimited[ids[refolded]], mj.jnt_actfrclimited[mj.actuator_trnid[ids[refolded], 0]] = True, False
    mj.actuator_gear[ids, 0] = model.actuator_gear
    mj.actuator_gainprm[ids, 0] = np.where(model.structure.is_servo, model.actuator_kp, model.actuator_gain)
    mj.actuator_biasprm[ids, :3] = np.stack([np.zeros(len(ids)), -model.actuator_kp, -model.actuator_kv], axis=1)
    mj.actuator_biastype[ids[mj.actuator_biasprm[ids, :3].any(axis=1)]] = int(mujoco.mjtBias.mjBIAS_AFFINE)
