"""Gathers all that a step's QP is made of."""

from typing import NamedTuple

from robodiff import rigid
from robodiff.arrays import Array
from robodiff.contact.detection import LeftOut, Points, detect
from robodiff.contact.joints import Core, closing_speed, make_core
from robodiff.contact.models import Stepper
from robodiff.contact.rows import Cones, make_cones


class Assembly(NamedTuple):
    frames: rigid.Frames
    kept_velocity: Array  # (nv,), what the bodies would keep if nothing pushed
    core: Core
    points: Points | None  # None if nothing can collide
    cones: Cones | None
    left_out: LeftOut


def assemble(stepper: Stepper, model: rigid.Model, qpos: Array, qvel: Array, control: Array, dt: Array) -> Assembly:
    frames = rigid.kinematics(model, qpos)
    balance = stepper._balance(model, frames, qpos, qvel, dt)
    core = make_core(model, balance, qpos, control, dt, stepper.max_push_out)
    points, left_out = detect(model, frames, stepper.max_contacts or max(12, (3 * len(qvel) + 1) // 2))
    cones = points and make_cones(model, frames, points, closing_speed(points.distance, dt, stepper.max_push_out))
    return Assembly(frames, balance.velocity, core, points, cones or None, left_out)
