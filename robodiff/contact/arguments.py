"""Checks on what users pass to a simulation."""

import dataclasses

import numpy as np

from robodiff import rigid
from robodiff._common.arrays import Array, as_positive
from robodiff.contact.models import Stepper
from robodiff.contact.outside import Outside
from robodiff.contact.parameters import FIELDS, Packing, Parameters
from robodiff.contact.results import State
from robodiff.contact.scene import Scene
from robodiff.rigid.internal import Transmission

# The further axes of a scene's leaves, by their names or by what follows the first word.
_WIDTHS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("pos", "ipos", "axis", "size"), (3,)),
    **dict.fromkeys(("range", "ctrlrange", "forcerange", "actrange", "totalrange"), (2,)),
    **dict.fromkeys(("spin_friction", "gain_slopes", "lengthspring"), (2,)),
    "quat": (4,),
    "inertia": (3, 3),
    "actuator_axis": (6,),
    "eq_data": (11,),
}
_FLUID = ("density", "viscosity", "wind")


def check_stepping(scene: Scene, dt: Array, model: Stepper) -> Array:
    """Returns the time step."""
    if not isinstance(scene, Scene):
        raise TypeError(f"scene must be a contact.Scene, but is a {type(scene).__name__}")
    if not isinstance(model, Stepper):
        raise TypeError(f"model must be contact.Dynamic() or contact.Quasistatic(), but is {model!r}")
    if not scene.structure.nv:
        raise ValueError("nothing in the scene can move: give a body a joint, or load it with floating_base=True")
    dt = as_positive("dt", scene.structure.timestep if dt is None else dt)
    if dt.shape:
        raise ValueError(f"dt must be a scalar, but has shape {dt.shape}")
    return dt


def check_state(scene: Scene, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must be a contact.State, but is a {type(state).__name__}")
    for name, size in (("qpos", scene.structure.nq), ("qvel", scene.structure.nv), ("act", scene.structure.na)):
        if (array := getattr(state, name)) is not None and (shape := array.shape) != (size,):
            raise ValueError(f"{name} must have shape ({size},), but has {shape}; use vmap for a batch")


def wrong_controls(scene: Scene, name: str, shape: tuple[int, ...]) -> ValueError:
    nu, names = scene.structure.nu, list(scene.structure.actuator_names)
    wanted = f"({nu},)" if name == "control" else f"(steps, {nu})"
    purpose = f"the actuators {names}" if nu else "a scene with no actuators"
    return ValueError(f"{name} must have shape {wanted}, for {purpose}, but has {shape}")


def check_scene(scene: rigid.Model) -> None:
    check_leaves(Parameters.of(scene, Outside(), packs=False).packing)


def check_leaves(packing: Packing) -> None:
    """The kernels trust these shapes, which `dataclasses.replace` or a batch of scenes could have changed."""
    structure = packing.structure
    joints, geoms = len(structure.jnt_type), len(structure.geom_type)
    rows = {"body": structure.nbody, "jnt": joints, "dof": structure.nv, "geom": geoms, "actuator": structure.nu}
    rows |= {"pair": len(structure.pairs), "qpos": structure.nq, "qpos0": structure.nq, "gravity": 3}
    rows |= {"site": len(structure.site_names), "tendon": len(structure.tendon_names), "wind": 3}
    rows |= {"eq": len(structure.mechanism.equalities), "wrap": structure.source.compiled.nwrap}
    shapes = dict(zip(FIELDS, packing.shapes, strict=True))
    needed = _needed_leaves(structure) | set(_FLUID if any(shapes[name] is not None for name in _FLUID) else ())
    for name, given in shapes.items():
        owner, _, quantity = name.partition("_")
        shape = (rows[owner], *_WIDTHS.get(name, _WIDTHS.get(quantity, ()))) if owner in rows else ()
        if given != shape and (given is not None or name in needed):
            raise ValueError(f"the scene's {name} must have shape {shape}, but has {given}; use vmap for a batch")


def _needed_leaves(structure: rigid.Structure) -> set[str]:
    actuators = structure.mechanism.actuators
    needs: dict[str | tuple[str, ...], object] = {
        "site_": len(structure.site_names),
        ("tendon_", "wrap_"): len(structure.tendon_names),
        "eq_": len(structure.mechanism.equalities),
        "pair_spin_friction": structure.pair_dim is not None,
        "actuator_axis": np.any(actuators["transmission"] > Transmission.TENDON),
        ("actuator_timeconst", "actuator_actrange"): structure.na,
        ("actuator_totalrange", "body_gravcomp"): actuators["bears_gravcomp"].any(),
    }
    always = {field.name for field in dataclasses.fields(Scene) if field.default is dataclasses.MISSING}
    return always | {
        name for name in FIELDS for start, is_needed in needs.items() if is_needed and name.startswith(start)
    }
