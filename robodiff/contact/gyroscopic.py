"""Keeps a spinning body from gaining energy. native/src/rigid/gyroscopic.hpp is the same in C++.

Taken at the start of a step, the gyroscopic torque w x I w does work. For a body on a free or a ball joint it is taken
at the midpoint m of a torque-free step instead, where  I (m - w) + dt/2 m x I m = 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import rigid
from robodiff._common.arrays import Array
from robodiff._common.joint_layout import BALL, FREE
from robodiff._common.thresholds import Threshold
from robodiff._common.vectors import compose, cross, dot, inverse, rotate, rotate_back

_MIDPOINT_ITERATIONS = 6  # of Newton's method
_FLAT = Threshold(1e-14, 1e-7)  # of the cube of the trace: a body with a smaller determinant is a rod or a point


def gyroscopic_correction(model: rigid.Model, frames: rigid.Frames, qvel: Array, dt: Array) -> Array:
    """(nv,), the difference between the two torques, over a step."""
    structure, identity = model.structure, np.eye(3, dtype=qvel.dtype)
    joints = np.flatnonzero(structure.jnt_type <= BALL)
    if not len(joints):
        return jnp.zeros_like(qvel)
    bodies, inertia = structure.jnt_bodyid[joints], _spinning_inertias(model, frames, joints)
    spin = rotate_back(frames.rotation[bodies], dot(structure.moves[bodies, None] * frames.angular.T, qvel))
    # A rod or a point has no midpoint to find.
    shape = inertia / jnp.trace(inertia, axis1=1, axis2=2)[:, None, None]
    is_solid = dot(shape[:, 0], cross(shape[:, 1], shape[:, 2])) > _FLAT.of(qvel)
    shape = jnp.where(is_solid[:, None, None], shape, identity)

    def newton_step(middle: Array, _: None) -> tuple[Array, None]:
        momentum = rotate(shape, middle)
        slope = shape + dt / 2 * (cross(middle[:, None], shape.mT) - cross(momentum[:, None], identity)).mT
        return middle - rotate(inverse(slope), rotate(shape, middle - spin) + dt / 2 * cross(middle, momentum)), None

    middle, _ = lax.scan(newton_step, spin, length=_MIDPOINT_ITERATIONS)
    change = cross(spin, rotate(inertia, spin)) - cross(middle, rotate(inertia, middle))
    dofs = (structure.jnt_dofadr + 3 * (structure.jnt_type == FREE))[joints, None] + np.arange(3)
    return jnp.zeros_like(qvel).at[dofs].set(dt * change)


def _spinning_inertias(model: rigid.Model, frames: rigid.Frames, joints: np.ndarray) -> Array:
    """Of each joint's body and those welded to it, in its axes: about a ball's pivot, or else the centre of mass."""
    structure, weld = model.structure, model.structure.source.compiled.body_weldid
    group, parts = np.nonzero(structure.jnt_bodyid[joints, None] == weld)
    members = np.arange(len(joints))[:, None] == group

    def total(values: Array) -> Array:
        return jnp.tensordot(members.astype(values.dtype), values, 1, precision="highest")

    outer, mass = frames.rotation[weld[parts]], model.body_mass[parts]
    turn = compose(outer.mT, frames.rotation[parts])
    centres = rotate_back(outer, frames.position[parts] - frames.position[weld[parts]])
    centres += rotate(turn, model.body_ipos[parts])
    weight = total(mass)[:, None]
    centre = total(mass[:, None] * centres) / jnp.where(weight > 0, weight, 1)
    arms = centres - jnp.where(structure.jnt_type[joints, None] == BALL, model.jnt_pos[joints], centre)[group]
    shifted = dot(arms, arms)[:, None, None] * np.eye(3, dtype=arms.dtype) - arms[:, None] * arms[..., None]
    return total(compose(compose(turn, model.body_inertia[parts]), turn.mT) + mass[:, None, None] * shifted)
