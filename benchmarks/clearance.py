"""A robot's distances to itself with their Jacobians, beside MuJoCo. Run `python -m benchmarks.clearance`."""

from collections.abc import Iterator
from pathlib import Path

import jax
import mujoco
import numpy as np

from benchmarks.comparison import compare, measure, print_comparisons
from benchmarks.datasets import folder
from benchmarks.reaching import deepest_overlap
from benchmarks.tables import print_setting
from benchmarks.timing import Compiled
from robodiff import contact

POSES = 50
ROBOTS = {"xArm7 with its gripper": "xarm7/xarm7.xml", "xArm7 alone": "xarm7/xarm7_nohand.xml"}


def in_mujoco(model: mujoco.MjModel, data: mujoco.MjData, pairs: np.ndarray, qpos: np.ndarray) -> tuple:
    """Only the calls to MuJoCo are in the loop. The rest is done for all pairs at once."""
    data.qpos = qpos
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    distances, points = np.empty(len(pairs)), np.empty((len(pairs), 6))
    jacobians = np.empty((2, len(pairs), 3, model.nv))
    listed = zip(pairs.tolist(), model.geom_bodyid[pairs].tolist(), points, points[:, :3], *jacobians, strict=True)
    for k, ((a, b), (body_a, body_b), ends, point, of_a, of_b) in enumerate(listed):
        distances[k] = mujoco.mj_geomDistance(model, data, a, b, 10.0, ends)
        mujoco.mj_jac(model, data, of_a, None, point, body_a)
        mujoco.mj_jac(model, data, of_b, None, point, body_b)
    normals = (points[:, 3:] - points[:, :3]) / distances[:, None]
    return distances, np.einsum("pi,piv->pv", normals, jacobians[1] - jacobians[0])


def rows(name: str, path: Path) -> Iterator[list[object]]:
    scene, rng = contact.Scene.from_mjcf(path), np.random.default_rng(0)
    model = scene.to_mujoco()
    data, pairs = mujoco.MjData(model), scene.structure.pairs
    poses = np.tile(model.qpos0, (10 * POSES, 1))
    poses[:, :7] = rng.uniform(*model.jnt_range[:7].T, (len(poses), 7))
    poses = [qpos for qpos in poses if not deepest_overlap(model, data, qpos)][:POSES]

    def with_jacobian(qpos: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda qpos: (contact.clearance(scene, qpos).distance,) * 2, has_aux=True)(qpos)[::-1]

    jitted, batched = jax.jit(with_jacobian), Compiled(jax.vmap(with_jacobian), np.array(poses))
    calls = {
        "a call for each pose": lambda: [tuple(map(np.asarray, jitted(qpos))) for qpos in poses],
        f"{POSES} poses in a batch": batched,
        "MuJoCo": lambda: [in_mujoco(model, data, pairs, qpos) for qpos in poses],
    }
    theirs = map(np.array, zip(*calls["MuJoCo"](), strict=True))
    distance, jacobian = (np.percentile(abs(a - b), 99) for a, b in zip(batched(), theirs, strict=True))
    *ours, peer = (result._replace(peak_bytes=None) for result in measure(calls, POSES, rounds=10))
    for own in ours:
        own = own._replace(check=f"{distance:.0e} m, Jacobian {jacobian:.0e}")
        yield from compare(f"{name}, {len(pairs)} pairs, {own.solver}", own, [peer], "MuJoCo")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if (models := folder("models")) is None:
        raise SystemExit("Set ROBODIFF_DATA to the folder of the public test sets")
    print_setting("mujoco")
    print_comparisons((row for name, file in ROBOTS.items() for row in rows(name, models / file)), "clearance")


if __name__ == "__main__":
    main()
