"""Tendons, transmissions, equalities and forces on bodies in JAX, beside MuJoCo."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import rigid
from robodiff.rigid import internal
from tests.rigid.mechanisms import EQUALITIES, dense, mechanism, random_data
from tests.rigid.models import compiled


@compiled
def terms(model, qpos, qvel):
    frames = rigid.kinematics(model, qpos)
    tendons = internal.tendons(model, frames, qpos)
    return {
        "tendons": tendons,
        "actuators": internal.transmissions(model, frames, qpos, tendons),
        "equalities": [rows for _, rows in internal.equalities(model, frames, qpos, tendons)],
        "drag": internal.drag(model, frames, qvel),
        "compensation": internal.compensation(model, frames),
    }


def test_lengths_jacobians_and_forces_are_mujocos():
    model, mj = mechanism("".join(EQUALITIES.values()))
    wraps = set()
    for seed in range(200):
        data = random_data(mj, seed)
        ours = terms(model, data.qpos, data.qvel)
        moments = dense(data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind, mj.nv)
        tendons = dense(data.ten_J, mj.ten_J_rownnz, mj.ten_J_rowadr, mj.ten_J_colind, mj.nv)
        for own, expected in zip(
            (*ours["tendons"], *ours["actuators"], ours["drag"], ours["compensation"]),
            (data.ten_length, tendons, data.actuator_length, moments, data.qfrc_fluid, data.qfrc_gravcomp),
            strict=True,
        ):
            assert_allclose(own, expected, rtol=0, atol=1e-9)
        residual = np.concatenate([np.ravel(rows.length) for rows in ours["equalities"]])
        jacobian = np.vstack([np.reshape(rows.jacobian, (-1, mj.nv)) for rows in ours["equalities"]])
        # A quaternion and its negative give the same constraint.
        signs = np.sign(residual * data.efc_pos[: data.ne])
        assert_allclose(signs * residual, data.efc_pos[: data.ne], rtol=0, atol=1e-9)
        assert_allclose(signs[:, None] * jacobian, data.efc_J.reshape(-1, mj.nv)[: data.ne], rtol=0, atol=1e-9)
        wraps.add(tuple(data.ten_wrapnum))
    assert len(wraps) > 3


@pytest.mark.parametrize("name", ["hand", "palm", "hook", "target"])
def test_poses_by_name_are_mujocos(name):
    model, mj = mechanism()
    pose = compiled(lambda qpos: rigid.pose(model, qpos, name))
    for seed in range(20):
        data = random_data(mj, seed, spread=3)
        part = data.site(name) if mujoco.mj_name2id(mj, mujoco.mjtObj.mjOBJ_SITE, name) >= 0 else data.body(name)
        assert_allclose(pose(data.qpos).position, part.xpos, atol=1e-12)
        assert_allclose(pose(data.qpos).rotation.ravel(), part.xmat, atol=1e-12)


def test_an_unknown_name_lists_the_bodies_and_sites():
    with pytest.raises(ValueError, match=r"no body or site named 'foot'; it has world, .*palm"):
        rigid.pose(mechanism()[0], mechanism()[1].qpos0, "foot")


def test_set_tendon_values_reach_mujoco():
    model = mechanism()[0].set(stiffness={"cable": 7}, damping={"sum": 2, "elbow": 3}, dry_friction={"strap": 1})
    mj = model.to_mujoco()
    assert (mj.tendon_stiffness[1], mj.tendon_damping[0], mj.dof_damping[1], mj.tendon_frictionloss[2]) == (7, 2, 3, 1)
    assert model.structure.tendon_has_friction.tolist() == [False, False, True]
    assert_allclose(random_data(mj, 0).actuator_force, random_data(mechanism()[1], 0).actuator_force, atol=1e-12)
