"""Robots among obstacles, for the tests and benchmarks of inverse kinematics, and MuJoCo's verdict on their paths."""

from pathlib import Path

import mujoco
import numpy as np

from robodiff import Pose

OBSTACLES = "box", "sphere", "cylinder", "capsule"


def among_obstacles(path: Path) -> mujoco.MjModel:
    """The model in a file, with a floor if it has none, and a mocap body named after each kind of obstacle."""
    spec = mujoco.MjSpec.from_file(str(path))
    if not any(geom.type == mujoco.mjtGeom.mjGEOM_PLANE for geom in spec.geoms):
        spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1])
    sizes = [0.02, 0.15, 0.12], [0.08, 0, 0], [0.06, 0.12, 0], [0.03, 0.2, 0]
    for index, (kind, size) in enumerate(zip(OBSTACLES, sizes, strict=True)):
        body = spec.worldbody.add_body(name=kind, mocap=True, pos=[2, index, 1])
        body.add_geom(name=kind, type=getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}"), size=size)
    return spec.compile()


def place(model: mujoco.MjModel, data: mujoco.MjData, mocap: dict[str, Pose]) -> None:
    for name, pose in mocap.items():
        data.mocap_pos[model.body(name).mocapid], data.mocap_quat[model.body(name).mocapid] = (
            pose.position,
            pose.quaternion,
        )


def deepest_overlap(model: mujoco.MjModel, data: mujoco.MjData, qpos: np.ndarray) -> float:
    """In m, by MuJoCo's own detection."""
    data.qpos = qpos
    mujoco.mj_kinematics(model, data)
    mujoco.mj_collision(model, data)
    return -data.contact.dist.min(initial=0) + 0.0


def site_pose(model: mujoco.MjModel, data: mujoco.MjData, qpos: np.ndarray, name: str) -> Pose:
    data.qpos, quaternion = qpos, np.zeros(4)
    mujoco.mj_kinematics(model, data)
    mujoco.mju_mat2Quat(quaternion, data.site(name).xmat)
    return Pose(data.site(name).xpos, quaternion)


def random_reach(
    rng: np.random.Generator, model: mujoco.MjModel, data: mujoco.MjData, joints: int, site: str
) -> tuple[np.ndarray, Pose, dict[str, Pose]]:
    """A start that is clear, the site's pose at another such, and obstacles between the two. The first joints vary."""
    low, high = model.jnt_range[:joints].clip(-np.pi, np.pi).T
    while True:
        ends = np.tile(model.key_qpos[0] if model.nkey else model.qpos0, (2, 1))
        ends[:, :joints] = rng.uniform(low, high, (2, joints))
        first, last = (site_pose(model, data, qpos, site) for qpos in ends)
        places = first.position + rng.uniform(size=(len(OBSTACLES), 1)) * (last.position - first.position)
        places += 0.15 * rng.normal(size=places.shape)
        mocap = {name: Pose(own, rng.normal(size=4)) for name, own in zip(OBSTACLES, places, strict=True)}
        place(model, data, mocap)
        if not any(deepest_overlap(model, data, qpos) for qpos in ends):
            return ends[0], last, mocap
