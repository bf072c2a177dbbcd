"""Steps and differences between positions, which hold quaternions, in the coordinates of velocities, which do not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, Scalar
from robodiff._common.joint_layout import BALL, FREE
from robodiff.rigid.model import Model
from robodiff.rigid.quaternions import exponential, multiply, rotation_between, unit
from robodiff.rigid.selection import as_state, picked
from robodiff.rigid.structure import Structure


class _Split(NamedTuple):
    """The indices of qpos or qvel that simply add, and those of each rotation."""

    plain: np.ndarray
    rotations: np.ndarray

    def joined(self, plain: Array, rotations: Array) -> Array:
        order = np.argsort(np.concatenate([self.plain, self.rotations.ravel()]))
        return picked(jnp.concatenate([plain, rotations.reshape(-1)]), order)


def integrate(model: Model, qpos: ArrayLike, qvel: ArrayLike, dt: Scalar) -> jax.Array:
    """(nq,): where qpos is after `dt` seconds at qvel, with unit quaternions, as MuJoCo's mj_integratePos."""
    qpos = as_state("qpos", qpos, model.structure.nq)
    if np.ndim(dt) != 0:
        raise ValueError(f"dt must be a scalar, but has shape {np.shape(dt)}")
    step = as_state("qvel", qvel, model.structure.nv, qpos.dtype) * jnp.asarray(dt, qpos.dtype)
    if model.structure.nq == model.structure.nv:
        return qpos + step
    q, v = _splits(model.structure)
    turned = multiply(unit(picked(qpos, q.rotations)), exponential(picked(step, v.rotations)))
    return q.joined(picked(qpos, q.plain) + picked(step, v.plain), turned)


def difference(model: Model, qpos_a: ArrayLike, qpos_b: ArrayLike) -> jax.Array:
    """(nv,): the velocity that leads from qpos_a to qpos_b in one second, as MuJoCo's mj_differentiatePos."""
    start, end = as_state("qpos_a", qpos_a, model.structure.nq), as_state("qpos_b", qpos_b, model.structure.nq)
    if model.structure.nq == model.structure.nv:
        return end - start
    q, v = _splits(model.structure)
    return v.joined(
        picked(end - start, q.plain), rotation_between(picked(start, q.rotations), picked(end, q.rotations))
    )


def spring_forces(model: Model, qpos: ArrayLike) -> jax.Array:
    """(nv,): the forces of the joints' springs, as MuJoCo's qfrc_spring."""
    qpos = as_state("qpos", qpos, model.structure.nq)
    stiffness = model.jnt_stiffness
    if isinstance(stiffness, np.ndarray) and not stiffness.any():
        return jnp.zeros(model.structure.nv, qpos.dtype)
    to_rest = difference(model, qpos, jnp.asarray(model.qpos_spring, qpos.dtype))
    return jnp.asarray(stiffness, qpos.dtype)[model.structure.dof_jntid] * to_rest


def _splits(structure: Structure) -> tuple[_Split, _Split]:
    turning = np.isin(structure.jnt_type, (FREE, BALL))

    def split(addresses: np.ndarray, size: int, width: int) -> _Split:
        rotations = (addresses + 3 * (structure.jnt_type == FREE))[turning, None] + np.arange(width)
        return _Split(np.setdiff1d(np.arange(size), rotations), rotations)

    return split(structure.jnt_qposadr, structure.nq, 4), split(structure.jnt_dofadr, structure.nv, 3)
