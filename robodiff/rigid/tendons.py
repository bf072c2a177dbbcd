"""The lengths of fixed and spatial tendons, and their Jacobians. native/src/rigid/tendons.hpp is the same in C++."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.vectors import NEARLY_VERTICAL, cross, dot, length, rotate, rotate_back, unit
from robodiff.rigid.attachments import frames_on, joint_forces, site_frames
from robodiff.rigid.frames import Frames
from robodiff.rigid.model import Model


class Coordinates(NamedTuple):
    """Scalar functions of the positions."""

    length: Array  # (n,)
    jacobian: Array  # (n, nv)


class _Wrap(NamedTuple):
    """Where a tendon meets and leaves a geom, from its centre, and the length in between."""

    wraps: Array
    meets: Array
    leaves: Array
    length: Array


def tendons(model: Model, frames: Frames, qpos: Array) -> Coordinates:
    """As MuJoCo's ten_length and ten_J."""
    structure, count = model.structure, len(model.structure.tendon_names)
    lengths, jacobian = jnp.zeros(count, qpos.dtype), jnp.zeros((count, structure.nv), qpos.dtype)
    terms, legs = structure.mechanism.terms, structure.mechanism.legs
    if len(terms):
        coefficients = model.wrap_prm[terms["wrap"]]
        lengths = lengths.at[terms["tendon"]].add(coefficients * qpos[structure.jnt_qposadr[terms["joint"]]])
        jacobian = jacobian.at[terms["tendon"], structure.jnt_dofadr[terms["joint"]]].add(coefficients)
    for group in (legs[legs["geom"] < 0], legs[legs["geom"] >= 0]):
        if len(group):
            own = _legs(model, frames, group)
            share = 1 / jnp.where(group["pulley"] < 0, 1, model.wrap_prm[group["pulley"]])
            lengths = lengths.at[group["tendon"]].add(share * own.length)
            jacobian = jacobian.at[group["tendon"]].add(share[:, None] * own.jacobian)
    return Coordinates(lengths, jacobian)


def _legs(model: Model, frames: Frames, legs: np.ndarray) -> Coordinates:
    """All of them have a geom, or none."""
    structure = model.structure

    def straight(body_a: np.ndarray, a: Array, body_b: np.ndarray, b: Array) -> Coordinates:
        ends = (
            joint_forces(frames, structure.moves[body], end, unit(b - a)) for body, end in ((body_b, b), (body_a, a))
        )
        return Coordinates(length(b - a), jnp.subtract(*ends))

    start, end, side = (site_frames(model, frames, legs[name])[0] for name in ("start", "end", "side_site"))
    first, last = structure.site_bodyid[legs["start"]], structure.site_bodyid[legs["end"]]
    direct, geoms, body = straight(first, start, last, end), legs["geom"], legs["geom_body"]
    if geoms[0] < 0:
        return direct
    centre, rotation = frames_on(frames, body, model.geom_pos[geoms], model.geom_quat[geoms])
    wrap = _wrap_geom(legs, start - centre, end - centre, rotation.mT, model.geom_size[geoms, 0], side - centre)
    before, after = straight(first, start, body, centre + wrap.meets), straight(body, centre + wrap.leaves, last, end)
    return Coordinates(
        jnp.where(wrap.wraps, before.length + wrap.length + after.length, direct.length),
        jnp.where(wrap.wraps[:, None], before.jacobian + after.jacobian, direct.jacobian),
    )


def _wrap_geom(legs: np.ndarray, start: Array, end: Array, axes: Array, radius: Array, side: Array) -> _Wrap:
    """A sphere is wrapped in the plane of the two ends, and a cylinder along a helix. `axes` has its own as rows."""
    first, across, identity = unit(start), cross(start, end), np.eye(3, dtype=start.dtype)
    any_normal = cross(first, jnp.where(abs(first[:, 2:]) < NEARLY_VERTICAL, identity[2], identity[1]))
    normal = unit(jnp.where(jnp.any(across != 0, axis=1, keepdims=True), across, any_normal))
    axes = jnp.where(legs["is_cylinder"][:, None, None], axes, jnp.stack([first, cross(normal, first), normal], axis=1))
    a, b, side = (rotate(axes, point) for point in (start, end, side))
    wraps, meets, leaves, arc = _wrap_circle(a[:, :2], b[:, :2], radius, side[:, :2], legs["side_site"] >= 0)
    before = length(meets - a[:, :2])
    slope = (b[:, 2] - a[:, 2]) / jnp.where(wraps, before + arc + length(b[:, :2] - leaves), 1)
    meets, leaves = (jnp.c_[point, a[:, 2] + slope * way] for point, way in ((meets, before), (leaves, before + arc)))
    return _Wrap(wraps, rotate_back(axes, meets), rotate_back(axes, leaves), arc * jnp.sqrt(1 + slope**2))


def _wrap_circle(a: Array, b: Array, radius: Array, side: Array, has_side: np.ndarray) -> _Wrap:
    """In the plane. The tendon takes the short way, unless `side` lies in the wedge that is opposite its two ends."""
    square, along, short_way = radius**2, b - a, jnp.where(_area(a, b) < 0, -1, 1)  # one is anticlockwise
    is_outside = (dot(a, a) > square) & (dot(b, b) > square) & jnp.any(along != 0, axis=1)
    nearest = lax.stop_gradient(a + jnp.clip(-dot(a, along) / dot(along, along), 0, 1)[:, None] * along)
    goes_behind = has_side & (short_way * _area(side, a) > 0) & (short_way * _area(b, side) > 0)
    sense = jnp.where(goes_behind, -short_way, short_way)

    def tangent_point(point: Array, turn: Array) -> Array:
        point = jnp.where(is_outside[:, None], point, 2 * radius[:, None])
        across, turned = turn * jnp.sqrt(dot(point, point) - square), jnp.stack([-point[:, 1], point[:, 0]], axis=1)
        return (radius / dot(point, point))[:, None] * (radius[:, None] * point + across[:, None] * turned)

    meets, leaves = tangent_point(a, sense), tangent_point(b, -sense)
    angle = jnp.arctan2(sense * _area(meets, leaves), dot(meets, leaves))
    arc = radius * jnp.where(goes_behind & (angle < 0), angle + 2 * np.pi, angle)
    return _Wrap(is_outside & ((dot(nearest, nearest) <= square) | goes_behind), meets, leaves, arc)


def _area(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
