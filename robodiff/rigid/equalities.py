"""The residuals of equality constraints, in MuJoCo's form. native/src/rigid/equalities.hpp is the same in C++."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array
from robodiff._common.vectors import compose, cross, rotate
from robodiff.rigid.attachments import frames_on, joint_forces, site_frames
from robodiff.rigid.frames import Frames
from robodiff.rigid.mechanism import EqualityKind
from robodiff.rigid.model import Model
from robodiff.rigid.quaternions import from_rotation
from robodiff.rigid.tendons import Coordinates


def equalities(
    model: Model, frames: Frames, qpos: Array, tendons: Coordinates
) -> Iterator[tuple[np.ndarray, Coordinates]]:
    """For each group of like equalities: their indices (n,), and residuals (n, rows) with Jacobians (n, rows, nv)."""
    listed = model.structure.mechanism.equalities
    for kind, by_sites in sorted(set(listed[["kind", "by_sites"]].tolist())):
        members = np.flatnonzero((listed["kind"] == kind) & (listed["by_sites"] == by_sites))
        own, data = listed[members], model.eq_data[members]
        if kind <= EqualityKind.WELD:
            yield members, _linkages(model, frames, own, data)
        elif kind == EqualityKind.TENDON:
            yield members, _couplings(own, data, tendons._replace(length=tendons.length - model.tendon_length0))
        else:
            structure = model.structure
            axes = jnp.eye(structure.nv, dtype=qpos.dtype)[structure.jnt_dofadr]
            yield members, _couplings(own, data, Coordinates((qpos - model.qpos0)[structure.jnt_qposadr], axes))


def _linkages(model: Model, frames: Frames, listed: np.ndarray, data: Array) -> Coordinates:
    """The offset between two points. For a weld, also the vector part of a quaternion, times its torque scale."""
    structure, is_weld, identity = model.structure, listed["kind"][0] == EqualityKind.WELD, jnp.eye(4, dtype=data.dtype)
    bodies = [listed["first"], listed["second"]]
    if listed["by_sites"][0]:
        (a, first), (b, second) = (site_frames(model, frames, sites) for sites in bodies)
        bodies = [structure.site_bodyid[sites] for sites in bodies]
    else:
        ends = (data[:, 3:6], data[:, :3]) if is_weld else (data[:, :3], data[:, 3:6])
        a, first = frames_on(frames, bodies[0], ends[0], data[:, 6:10] if is_weld else identity[0])
        b, second = frames_on(frames, bodies[1], ends[1], identity[0])
    axes = identity[:3, :3]
    residual, forces, torques = a - b, axes, 0 * axes
    if is_weld:
        # The residual (w, e) changes at  (w I - [e x]) R' (spin of a - spin of b) / 2,  with R the second's rotation.
        turn, scale = from_rotation(compose(second.mT, first))[:, None], data[:, 10, None]
        turning = scale[..., None] / 2 * rotate(second[:, None], turn[..., :1] * axes + cross(turn[..., 1:], axes))
        residual = jnp.c_[residual, scale * turn[:, 0, 1:]]
        forces, torques = jnp.r_[axes, 0 * axes], jnp.pad(turning, ((0, 0), (3, 0), (0, 0)))
    on_a, on_b = (
        joint_forces(frames, structure.moves[body, None], point[:, None], forces, torques)
        for body, point in zip(bodies, (a, b), strict=True)
    )
    return Coordinates(residual, on_a - on_b)


def _couplings(listed: np.ndarray, coefficients: Array, travels: Coordinates) -> Coordinates:
    """The first joint or tendon, from its rest, less a quartic in the second."""
    first, second, has_second = listed["first"], listed["second"], listed["second"] >= 0
    x = jnp.where(has_second, travels.length[second], 0)
    polynomial, slope = coefficients[:, 4], 0 * x
    for power in (3, 2, 1, 0):
        polynomial, slope = polynomial * x + coefficients[:, power], slope * x + polynomial
    jacobian = travels.jacobian[first] - (has_second * slope)[:, None] * travels.jacobian[second]
    return Coordinates((travels.length[first] - polynomial)[:, None], jacobian[:, None])
