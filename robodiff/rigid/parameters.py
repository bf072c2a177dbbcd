"""Reads and sets a model's physical parameters by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from robodiff._common.arrays import Array, as_numbers, as_positive, is_traced, module_of
from robodiff.rigid.loading.names import PART
from robodiff.rigid.structure import Structure, index_of

_INERTIA_ROUNDING = 1e-6  # relative. An inertia may have been written out with few digits, or computed in float32.
_FIELDS = {
    "mass": "body_mass",  # before inertia, which it scales
    "inertia": "body_inertia",
    "centre_of_mass": "body_ipos",
    "friction": "geom_friction",
    "torsional_friction": "pair_spin_friction",
    "rolling_friction": "pair_spin_friction",
    "restitution": "pair_restitution",
    "size": "geom_size",
    "damping": "dof_damping",
    "armature": "dof_armature",
    "dry_friction": "dof_frictionloss",
    "stiffness": "jnt_stiffness",
    "kp": "actuator_kp",
    "kv": "actuator_kv",
    "gain": "actuator_gain",
    "gravity": "gravity",
}
_SIZES = {"sphere": 1, "capsule": 2, "cylinder": 2, "box": 3, "ellipsoid": 3, "mesh": 3, "hfield": 3}
# Setting these also switches them on, whatever their value.
_SWITCHES = {
    "dof_frictionloss": "has_friction",
    "tendon_frictionloss": "tendon_has_friction",
    "pair_own_friction": "pair_has_own",
}
_CONDIMS = {"torsional_friction": 4, "rolling_friction": 6}
_OF_TENDONS = {"damping": "tendon_damping", "dry_friction": "tendon_frictionloss", "stiffness": "tendon_stiffness"}


def value_of(model: Any, parameter: str, name: Any) -> Array:
    _check_parameter(parameter)
    if parameter == "gravity":
        if name is not None:
            raise ValueError(f"gravity belongs to the whole model and takes no name, but got {name!r}")
        return model.gravity
    field, places = _locate(model.structure, parameter, name)
    return (model.pair_friction() if field == "pair_own_friction" else _leaf(model, field)).reshape(-1)[places]


def with_values(model: Any, values: dict[str, Any]) -> Any:
    for parameter in values:
        _check_parameter(parameter)
    for parameter in (parameter for parameter in _FIELDS if parameter in values):
        given = values[parameter]
        if parameter == "gravity":
            gravity = as_numbers("gravity", given)
            if gravity.shape != (3,):
                raise ValueError(f"gravity must have shape (3,), but has shape {gravity.shape}")
            model = dataclasses.replace(model, gravity=gravity)
        elif not isinstance(given, Mapping):
            raise TypeError(f"{parameter} must be a dict from names to values, but is {given!r}")
        else:
            for name, value in given.items():
                model = _with_value(model, parameter, name, value)
    return model


def _check_parameter(parameter: str) -> None:
    if parameter not in _FIELDS:
        raise ValueError(f"there is no parameter {parameter!r}; there are {', '.join(_FIELDS)}")


def _with_value(model: Any, parameter: str, name: Any, value: Array) -> Any:
    field, places = _locate(model.structure, parameter, name)
    value = _checked(parameter, f"the {parameter} of {name!r}", value, places.shape)
    changes = {field: _written(_leaf(model, field), places, value)}
    if parameter == "mass":
        xp, before = module_of(model.body_mass, value), model.body_mass
        rescaled = (np.arange(len(before)) == places) & (before > 0)
        scale = xp.where(rescaled, value / xp.where(rescaled, before, 1), 1)
        changes["body_inertia"] = scale[:, None, None] * model.body_inertia
    if switch := _SWITCHES.get(field):
        switched_on = _written(getattr(model.structure, switch), places, np.True_)
        changes["structure"] = dataclasses.replace(model.structure, **{switch: switched_on})
    if parameter in _CONDIMS:
        structure = model.structure
        dims = np.full(len(structure.pairs), 3) if structure.pair_dim is None else structure.pair_dim.copy()
        dims[places // 2] = np.maximum(dims[places // 2], _CONDIMS[parameter])
        changes["structure"] = dataclasses.replace(structure, pair_dim=dims)
    return dataclasses.replace(model, **changes)


def _leaf(model: Any, field: str) -> Array:
    """Those of pairs are zero until they are set."""
    leaf, count = getattr(model, field), len(model.structure.pairs)
    return np.zeros((count, 2) if field == "pair_spin_friction" else count) if leaf is None else leaf


def _written(array: Array, places: np.ndarray, value: Array) -> Array:
    """A copy with `value` at the flat indices `places`. XLA fuses a selection, but not a scatter."""
    xp, origin = module_of(array, value), np.full(array.size, -1)
    origin[places.ravel()] = np.arange(places.size)
    origin = origin.reshape(array.shape)
    spread = value if value.ndim == 0 else xp.broadcast_to(value, places.shape).reshape(-1)[np.maximum(origin, 0)]
    return xp.where(origin >= 0, spread, array)


def _checked(parameter: str, label: str, value: Array, shape: tuple[int, ...]) -> Array:
    if parameter in ("inertia", "centre_of_mass", "gain"):
        value = as_numbers(label, value)
    else:
        value = as_positive(label, value, allow_zero=parameter not in ("mass", "size"))
    if parameter == "restitution" and not is_traced(value) and np.any(value > 1):
        raise ValueError(f"{label} must be from 0 to 1, but is {value}")
    if parameter == "inertia":
        if value.shape not in ((3,), (3, 3)):
            raise ValueError(f"{label} must have shape (3, 3), or (3,) for a diagonal, but has shape {value.shape}")
        value = value * np.eye(3) if value.ndim == 1 else value
        if not is_traced(value):
            rounding = _INERTIA_ROUNDING * np.abs(value).max()
            if np.abs(value - value.T).max() > rounding or np.linalg.eigvalsh(value)[0] < -rounding:
                raise ValueError(f"{label} must be symmetric with no negative moment, but is {value.tolist()}")
        return (value + value.T) / 2
    if value.shape not in (shape, () if parameter != "centre_of_mass" else shape):
        raise ValueError(f"{label} must have shape {shape}, but has shape {value.shape}")
    return value


def _locate(structure: Structure, parameter: str, name: Any) -> tuple[str, np.ndarray]:
    """A field, and indices into it once flattened, in the shape of the parameter's value."""
    field = _FIELDS[parameter]
    if parameter == "friction" and isinstance(name, tuple) and len(name) == 2:
        return "pair_own_friction", _pairs(structure, parameter, name)
    if field.startswith("pair"):
        rows = _pairs(structure, parameter, name)
        return field, np.asarray(2 * rows + (parameter == "rolling_friction") if parameter in _CONDIMS else rows)
    if parameter == "size":
        geom, *others = geoms_named(structure, name)
        if others:
            raise ValueError(
                f"{name!r} has several geoms: {', '.join(structure.geom_names[i] for i in (geom, *others))}"
            )
        if structure.geom_type[geom] not in _SIZES:
            raise ValueError(f"{name!r} is of type {structure.geom_type[geom]}, which has no size to set")
        return field, (3 * geom + np.arange(_SIZES[structure.geom_type[geom]])).squeeze()
    if parameter == "friction":
        return field, geoms_named(structure, name).squeeze()
    if field.startswith("body"):
        shape = {"mass": (), "inertia": (3, 3), "centre_of_mass": (3,)}[parameter]
        places = np.arange(structure.nbody * 3 ** len(shape)).reshape(-1, *shape)
        return field, np.asarray(places[index_of("body", structure.body_names, name)])
    if field.startswith("actuator"):
        actuator = index_of("actuator", structure.actuator_names, name)
        if parameter == "gain" and structure.is_servo[actuator]:
            raise ValueError(f"{name!r} is a position servo, whose gain is its kp")
        if parameter == "kp" and not structure.is_servo[actuator]:
            raise ValueError(f"{name!r} is not a position servo, so it has a gain and no kp")
        return field, np.asarray(actuator)
    if parameter in _OF_TENDONS and structure.tendon_names and name not in structure.joint_names:
        index_of("joint or tendon", structure.joint_names + structure.tendon_names, name)
        return _OF_TENDONS[parameter], np.asarray(structure.tendon_names.index(name))
    joint = index_of("joint", structure.joint_names, name)
    return field, np.asarray(joint) if field.startswith("jnt") else np.flatnonzero(
        structure.dof_jntid == joint
    ).squeeze()


def _pairs(structure: Structure, parameter: str, name: Any) -> np.ndarray:
    """Those between two names, or all of one."""
    if not (isinstance(name, tuple) and len(name) == 2):
        rows, problem = (
            np.isin(structure.pairs, geoms_named(structure, name)).any(axis=1),
            f"{name!r} can collide with nothing",
        )
    else:
        first, second = (np.isin(structure.pairs, geoms_named(structure, each)) for each in name)
        rows, problem = (first & second[:, ::-1]).any(axis=1), f"{name[0]!r} and {name[1]!r} cannot collide"
    if not rows.any():
        raise ValueError(f"{problem}, so there is no {parameter} to speak of")
    return np.flatnonzero(rows).squeeze()


def geoms_named(structure: Structure, name: str) -> np.ndarray:
    """The geom of that name, or else the colliding geoms of the body of that name. Those come before a visual.

    A mesh that was split stands for its parts.
    """
    colliding = np.flatnonzero(structure.geom_collides)
    if parts := [geom for geom, own in enumerate(structure.geom_names) if own.rpartition(PART)[0] == name != ""]:
        return np.array(parts)
    owners = [structure.body_names[body] for body in structure.geom_bodyid[colliding]]
    if name in structure.geom_names and ((geom := structure.geom_names.index(name)) in colliding or name not in owners):
        return np.array([geom])
    choices = tuple(dict.fromkeys([*(structure.geom_names[geom] for geom in colliding), *owners]))
    index_of("geom or colliding body", choices, name)
    return colliding[np.isin(owners, name)]
