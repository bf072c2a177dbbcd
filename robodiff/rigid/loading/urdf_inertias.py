"""Keeps a URDF's inertias as the file gives them.

MuJoCo diagonalises an inertia to about seven digits, guesses one from the geoms of a link that has none, and refuses
massless moving links and moments that break the triangle inequality, which many real files have.
"""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

# Just enough for MuJoCo's compiler to accept a body.
_TRACE = 1e-14
# Of the largest moment. A negative one beyond this is no rounding.
_NEGATIVE_MOMENT = 1e-9
# Moments within this share of breaking the triangle inequality may do so after MuJoCo's own rounding.
_TRIANGLE_MARGIN = 1e-12


def principal_axes(inertia: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal moments, and the quaternion of their axes."""
    if not (inertia - np.diag(np.diag(inertia))).any():
        return np.diag(inertia).copy(), np.array([1.0, 0, 0, 0])
    moments, axes = np.linalg.eigh(inertia)
    return moments, Rotation.from_matrix(axes * np.linalg.det(axes)).as_quat()[[3, 0, 1, 2]]


def prepare_inertias(spec: Any) -> tuple[dict[str, tuple[float, np.ndarray]], list[str]]:
    """Makes the spec acceptable. Returns the masses and moments to put back once compiled, and the invalid links."""
    import mujoco

    compiler, originals, invalid = spec.compiler, {}, []
    for body in spec.bodies[1:]:
        if not np.isfinite([body.mass, *body.fullinertia[1:]]).all() or body.mass < 0:
            raise ValueError(f"link {body.name!r} must have a finite inertia and a finite mass that is not negative")
        if not np.isnan(body.fullinertia[0]):
            xx, yy, zz, xy, xz, yz = body.fullinertia
            turn = Rotation.from_quat(body.iquat[[1, 2, 3, 0]]).as_matrix()
            moments, body.iquat = principal_axes(turn @ np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) @ turn.T)
            if moments.min() < -_NEGATIVE_MOMENT * moments.max() - _TRACE:
                invalid.append(body.name)
            body.inertia, body.fullinertia = np.maximum(moments, 0), [np.nan, 0, 0, 0, 0, 0]
        if not body.explicitinertial:
            if compiler.inertiafromgeom != mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_FALSE:
                continue
            body.explicitinertial, body.ipos = True, [0, 0, 0]
        mass, moments = body.mass, body.inertia.copy()
        if body.joints and not (compiler.boundmass and compiler.boundinertia):
            body.mass, body.inertia = max(mass, _TRACE), np.maximum(moments, _TRACE)
        if 2 * body.inertia.max() > body.inertia.sum() * (1 - _TRIANGLE_MARGIN) and not compiler.balanceinertia:
            body.inertia = np.full(3, body.inertia.max())
        if body.mass != mass or (body.inertia != moments).any():
            originals[body.name] = max(mass, compiler.boundmass), np.maximum(moments, compiler.boundinertia)
    return originals, invalid


def compile_with(spec: Any, originals: dict[str, tuple[float, np.ndarray]]) -> Any:
    import mujoco

    mj = spec.compile()
    # settotalmass scales every body alike.
    scale = mj.body_mass.sum() / sum(body.mass for body in spec.bodies) if spec.compiler.settotalmass > 0 else 1
    for name, (mass, moments) in originals.items():
        mj.body_mass[mj.body(name).id], mj.body_inertia[mj.body(name).id] = scale * mass, scale * moments
    data = mujoco.MjData(mj)
    for step in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_crb):
        step(mj, data)
    for dof, unit in enumerate(np.eye(mj.nv)):
        column = np.zeros(mj.nv)
        mujoco.mj_mulM(mj, data, column, unit)
        if not column[dof] > 0:
            joint = mj.joint(mj.dof_jntid[dof])
            link = mj.body(joint.bodyid[0]).name
            raise ValueError(f"joint {joint.name!r} moves no mass or inertia: give link {link!r} an <inertial>")
    mujoco.mj_setConst(mj, data)
    return mj
