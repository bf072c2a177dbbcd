"""What the page needs to know of a MuJoCo model and of its state, as plain data."""

from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from robodiff.viz import mesh

FRAME_PERIOD = 1 / 60  # s; screens show no more

_LAST_VISIBLE_GROUP = 2  # as in MuJoCo's own viewer
_DEFAULT_RGBA = (0.5, 0.5, 0.5, 1.0)
_GHOST_RGBA = (0.1, 0.6, 0.9, 0.4)
_DECIMALS = 5


class Describer:
    """A model's geoms, sorted into rigid parts. Bodies that are welded together make one part; the world is part 0."""

    def __init__(self, model: mujoco.MjModel, ghost: bool = False) -> None:
        if not isinstance(model, mujoco.MjModel):
            raise TypeError(f"model must be a mujoco.MjModel, got {type(model).__name__}")
        self._model, self._has_ghost = model, ghost
        self._bodies = [0]
        self._part_of = [0]
        for body in range(1, model.nbody):
            if model.body_jntnum[body] or model.body_mocapid[body] >= 0:
                self._part_of.append(len(self._bodies))
                self._bodies.append(body)
            else:
                self._part_of.append(self._part_of[model.body_parentid[body]])

    def describe(self) -> dict[str, Any]:
        """Return all that stays the same from frame to frame. A mesh is stored once however many geoms use it."""
        model = self._model
        data = mujoco.MjData(model)
        mujoco.mj_kinematics(model, data)
        meshes: dict[str, dict[str, str]] = {}
        geoms = []
        for geom in range(model.ngeom):
            rgba = _colour(model, geom)
            if model.geom_group[geom] > _LAST_VISIBLE_GROUP or rgba[3] == 0:
                continue
            part = self._part_of[model.geom_bodyid[geom]]
            pose = _relative_pose(data, geom, self._bodies[part])
            geoms.append({"part": part, "pose": _listed(pose), "rgba": _listed(rgba), **_shape(model, geom, meshes)})
        trees = np.flatnonzero(model.body_parentid == 0)[1:]
        heaviest = trees[np.argmax(model.body_subtreemass[trees])] if len(trees) else 0
        is_spinning = (model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE) & (model.jnt_limited == 0)
        # The number makes each name unique, and keeps it from being that of a JavaScript property.
        parts = [f"{body} {model.body(body).name}" for body in self._bodies]
        if self._has_ghost:
            geoms += [geom | {"part": geom["part"] + len(parts), "rgba": _GHOST_RGBA} for geom in geoms if geom["part"]]
            parts += [f"ghost {name}" for name in parts]
        return {
            "title": model.names[: model.names.index(0)].decode(errors="replace"),
            "parts": parts,
            "followed": self._part_of[heaviest],
            "spinning": [self._part_of[body] for body in model.jnt_bodyid[is_spinning]],
            "geoms": geoms,
            "meshes": meshes,
        }

    def frame(
        self, data: mujoco.MjData, caption: str, arrows: ArrayLike, ghost: mujoco.MjData | None = None
    ) -> dict[str, Any]:
        """Return the time, each part's world pose, the point and direction of each applied force, and the arrows."""
        if len(data.xpos) != self._model.nbody:
            raise ValueError(f"data has {len(data.xpos)} bodies but the model has {self._model.nbody}")
        if (ghost is not None) != self._has_ghost:
            raise ValueError("a Replay made with ghost=True needs a ghost in every frame, and no other takes one")
        poses = np.vstack([np.hstack([own.xpos, own.xquat])[self._bodies] for own in (data, ghost) if own is not None])
        if not poses[:, 3:].any(axis=1).all():
            raise ValueError("data has no body poses yet: call mujoco.mj_forward(model, data) first")
        pushed = data.xfrc_applied[:, :3].any(axis=1)
        forces = np.hstack([data.xipos[pushed], data.xfrc_applied[pushed, :3]])
        if not (np.isfinite(data.time) and np.isfinite(poses).all() and np.isfinite(forces).all()):
            raise ValueError("data has a time, body pose or applied force that is not finite")
        arrows = np.asarray(arrows, float)
        if arrows.size and (arrows.shape[1:] != (6,) or not np.isfinite(arrows).all()):
            raise ValueError(f"arrows must be finite and have shape (k, 6), but have shape {arrows.shape}")
        lists = {"poses": _listed(poses), "forces": _listed(forces), "arrows": _listed(arrows)}
        return {"time": data.time, "caption": str(caption), **lists}


def _listed(values: np.ndarray) -> list[Any]:
    return np.round(values.astype(float), _DECIMALS).tolist()


def _relative_pose(data: mujoco.MjData, geom: int, body: int) -> np.ndarray:
    """Return a geom's position and quaternion (w, x, y, z) in a body's frame."""
    body_from_world = data.xmat[body].reshape(3, 3).T
    quaternion = np.empty(4)
    mujoco.mju_mat2Quat(quaternion, (body_from_world @ data.geom_xmat[geom].reshape(3, 3)).ravel())
    return np.concatenate([body_from_world @ (data.geom_xpos[geom] - data.xpos[body]), quaternion])


def _colour(model: mujoco.MjModel, geom: int) -> np.ndarray:
    material = model.geom_matid[geom]
    # MuJoCo lets a geom's own colour override its material's, unless it was left at the default.
    if material >= 0 and tuple(model.geom_rgba[geom]) == _DEFAULT_RGBA:
        return model.mat_rgba[material]
    return model.geom_rgba[geom]


def _shape(model: mujoco.MjModel, geom: int, meshes: dict[str, dict[str, str]]) -> dict[str, Any]:
    """Describe a geom's shape, and add its triangles to `meshes` if they are not there yet."""
    kind = mujoco.mjtGeom(model.geom_type[geom]).name.removeprefix("mjGEOM_").lower()
    if kind not in ("mesh", "sdf", "hfield"):
        return {"shape": kind, "size": model.geom_size[geom].tolist()}
    asset = model.geom_dataid[geom]
    key = f"{kind} {asset}"
    if key not in meshes:
        meshes[key] = mesh.pack(*(_terrain if kind == "hfield" else _triangles)(model, asset))
    return {"shape": "mesh", "mesh": key}


def _triangles(model: mujoco.MjModel, asset: int) -> tuple[np.ndarray, np.ndarray]:
    vertices = model.mesh_vert[model.mesh_vertadr[asset] :][: model.mesh_vertnum[asset]]
    return vertices, model.mesh_face[model.mesh_faceadr[asset] :][: model.mesh_facenum[asset]]


def _terrain(model: mujoco.MjModel, field: int) -> tuple[np.ndarray, np.ndarray]:
    half_x, half_y, height, _ = model.hfield_size[field]
    return mesh.grid(height * model.hfield(field).data, half_x, half_y)
