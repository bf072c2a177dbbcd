"""What a robot can be asked for. A task is a pytree of its weights; its target is given at each step."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff import rigid
from robodiff._common.arrays import Array, as_numbers, as_positive, is_traced, module_of
from robodiff._common.joint_layout import FREE
from robodiff.contact.internal import Poses, by_body
from robodiff.pose import Pose
from robodiff.rigid.internal import index_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Takes a body or a site to a `robodiff.Pose` in the world.

    Attributes:
        name: if a body and a site both have it, the body's.
        position: the weight of a metre; one, or one for each of the world's axes. Zero leaves that free.
        orientation: the weight of a radian; one, or one for each of the frame's own axes.
    """

    name: str = dataclasses.field(metadata={"static": True})
    position: ArrayLike = 1.0
    orientation: ArrayLike = 0.3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CentreOfMass:
    """Takes the centre of mass of the bodies that can move to a point (3,) in the world.

    Attributes:
        weight: of a metre; one, or one for each of the world's axes.
    """

    weight: ArrayLike = 1.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posture:
    """Draws the joints towards a qpos (nq,), where the other tasks leave them free. It leaves out free joints.

    Attributes:
        weight: of a radian or a metre: one, (nv,), or a dict by the names of joints, in which the rest have none. It
            pulls the other tasks off by about its square.
    """

    weight: ArrayLike | Mapping[str, float] = 1e-3


Task = Frame | CentreOfMass | Posture
Targets = Sequence[Pose | ArrayLike]


def weights_of(structure: rigid.Structure, task: Task) -> Array:
    """For each of its rows: (6,), (3,) or (nv,)."""
    if isinstance(task, Posture):
        weights = per_dof(structure, "the posture's weight", task.weight, np.zeros(structure.nv))
        return weights * (structure.jnt_type[structure.dof_jntid] != FREE)
    if isinstance(task, CentreOfMass):
        return _sized("the weight of the centre of mass", task.weight, 3)
    if not isinstance(task, Frame):
        raise TypeError(f"a task must be an ik.Frame, ik.CentreOfMass or ik.Posture, but is {task!r}")
    parts = [
        _sized(f"the {name} weight of {task.name!r}", getattr(task, name), 3) for name in ("position", "orientation")
    ]
    return module_of(parts).concatenate(parts)


def per_dof(structure: rigid.Structure, label: str, given: Any, default: np.ndarray) -> Array:
    """(nv,), from a number, a vector, or a dict by the names of joints."""
    if not isinstance(given, Mapping):
        return _sized(label, given, structure.nv)
    for name, value in given.items():
        is_own = structure.dof_jntid == index_of("joint", structure.joint_names, name)
        default = module_of(default, value).where(is_own, _sized(f"{label} of {name!r}", value, 1), default)
    return default


def _sized(label: str, given: Any, size: int) -> Array:
    array = as_numbers(label, given, allow_infinite="speed" in label)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{label} must be one number or have shape ({size},), but has shape {array.shape}")
    if not is_traced(array):
        as_positive(label, np.minimum(array, 1), allow_zero=True)
    return array * np.ones(size, np.int8)


def frame_of(structure: rigid.Structure, name: str) -> tuple[int, int]:
    """Its body, and its site or -1."""
    index = index_of("body or site", structure.body_names + structure.site_names, name)
    site = index - structure.nbody
    return (index, -1) if site < 0 else (int(structure.site_bodyid[site]), site)


def checked_targets(structure: rigid.Structure, kinds: Sequence[type], targets: Targets) -> list[Any]:
    """Poses, and arrays of floats."""
    if not isinstance(targets, Sequence) or len(targets) != len(kinds):
        raise ValueError(f"targets must be a list with one for each of the {len(kinds)} tasks, but is {targets!r}")
    checked: list[Any] = []
    for index, (kind, target) in enumerate(zip(kinds, targets, strict=True)):
        label = f"the target of task {index}, a {kind.__name__},"
        if kind is not Frame:
            checked.append(_vector(label, target, 3 if kind is CentreOfMass else structure.nq))
        elif isinstance(target, Pose):
            checked.append(Pose(_vector(label, target.position, 3), _vector(label, target.quaternion, 4)))
        else:
            raise TypeError(f"{label} must be a robodiff.Pose, but is {target!r}")
    return checked


def checked_mocap(structure: rigid.Structure, mocap: Poses) -> dict[int, Array]:
    """A position and a quaternion, (7,), by the bodies' indices."""
    poses = by_body(structure, mocap, None)[0]
    return {body: _vector(f"the pose of {structure.body_names[body]!r}", pose, 7) for body, pose in poses.items()}


def _vector(label: str, given: Any, size: int) -> Array:
    array = as_numbers(label, given)
    if array.shape != (size,):
        raise ValueError(
            f"{label} must have shape ({size},), but has {array.shape}; use ik.step under vmap for a batch"
        )
    return array
