"""What can be fitted, under its name."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from robodiff import contact, rigid
from robodiff._common.arrays import Array, as_numbers
from robodiff.estimation.chunks import in_chunks

LARGEST_FRICTION = 2.0
_GRIPPING_RATE = 1e3  # times the inertia, a joint's firm grip
_GRIP_PER_GUESS = 10  # the least that a firm grip is, beside the model's own value
_CHUNK = 256  # samples whose contacts are found at once


class Parameter(NamedTuple):
    kind: str  # a keyword of `Model.set`
    key: str | tuple[str, str]

    @property
    def name(self) -> str:
        return ".".join([self.kind, *([self.key] if isinstance(self.key, str) else self.key)])


class Ranges(NamedTuple):
    guess: np.ndarray  # (p,), the scene's own values
    bounds: np.ndarray  # (2, p)
    grips: np.ndarray  # (p,), values at which nothing would slip


def by_name(structure: rigid.Structure, names: Iterable[str]) -> list[Parameter]:
    pairs = [tuple(structure.geom_names[geom] for geom in pair) for pair in structure.pairs]
    joints = [Parameter(kind, joint) for kind in ("dry_friction", "damping") for joint in structure.joint_names]
    listed = [Parameter("friction", (a, b)) for a, b in pairs] + joints
    known = {parameter.name: parameter for parameter in listed}
    either_way = {f"friction.{b}.{a}": Parameter("friction", (a, b)) for a, b in pairs} | known
    if unknown := [name for name in names if name not in either_way]:
        raise ValueError(f"there is no parameter {unknown[0]!r}; there are {', '.join(known)}")
    return [either_way[name] for name in names]


def by_default(scene: contact.Scene, qpos: np.ndarray, reach: float) -> list[Parameter]:
    """The friction of each pair that comes within `reach` (m) in a few samples, and each joint's that has some."""
    structure, parameters = scene.structure, []
    if len(structure.pairs):
        geoms, distance = in_chunks(functools.partial(_nearby, scene), _CHUNK, qpos)
        codes = np.where((distance < reach) & (geoms[..., 0] >= 0), np.sort(geoms) @ [len(structure.geom_names), 1], -1)
        for a, b in structure.pairs:
            if np.sum((codes == min(a, b) * len(structure.geom_names) + max(a, b)).any(axis=1)) >= 3:
                parameters.append(Parameter("friction", (structure.geom_names[a], structure.geom_names[b])))
    joints = np.unique(structure.dof_jntid[structure.has_friction])
    return parameters + [Parameter("dry_friction", structure.joint_names[joint]) for joint in joints]


@jax.jit
def _nearby(scene: contact.Scene, qpos: Array) -> tuple[Array, Array]:
    def at(qpos: Array) -> tuple[Array, Array]:
        state = contact.State(qpos, np.zeros(scene.structure.nv))
        forces = contact.step_with_forces(scene, state, model=contact.Dynamic(coulomb=False))[1]
        return forces.geoms, forces.distance

    return jax.vmap(at)(qpos)


def with_values(scene: contact.Scene, parameters: Sequence[Parameter], values: Array) -> contact.Scene:
    for parameter, value in zip(parameters, values, strict=True):
        scene = scene.set(**{parameter.kind: {parameter.key: value}})
    return scene


def ranges_of(scene: contact.Scene, chosen: tuple[Parameter, ...], bounds: Mapping[str, tuple[float, float]]) -> Ranges:
    limits = np.array([[0, LARGEST_FRICTION if parameter.kind == "friction" else np.inf] for parameter in chosen])
    for parameter, (name, given) in zip(by_name(scene.structure, list(bounds)), bounds.items(), strict=True):
        pair = as_numbers(f"bounds[{name!r}]", given, allow_infinite=True)
        if parameter not in chosen:
            raise ValueError(f"{name} has bounds, but is not fitted")
        if pair.shape != (2,) or not 0 <= pair[0] < pair[1]:
            raise ValueError(f"the bounds of {name} must be two numbers with 0 <= least < greatest, but are {given}")
        limits[chosen.index(parameter)] = pair
    guess = np.clip([np.mean(scene.get(*parameter)) for parameter in chosen], *limits.T)
    grips = [_gripping_value(scene, parameter) for parameter in chosen]
    return Ranges(
        guess, limits.T, np.maximum(grips, np.where(np.isfinite(limits[:, 1]), limits[:, 1], _GRIP_PER_GUESS * guess))
    )


def _gripping_value(scene: contact.Scene, parameter: Parameter) -> float:
    """So much friction that it would stop nearly any motion: in a joint, at 1000 rad/s² or m/s², or within 1 ms."""
    if parameter.kind == "friction":
        return LARGEST_FRICTION
    dofs = scene.structure.dof_jntid == scene.structure.joint_names.index(str(parameter.key))
    return _GRIPPING_RATE * float(np.diagonal(_mass_matrix(scene))[dofs].max())


@jax.jit
def _mass_matrix(scene: contact.Scene) -> Array:
    return rigid.mass_matrix(scene, rigid.kinematics(scene, scene.qpos0))
