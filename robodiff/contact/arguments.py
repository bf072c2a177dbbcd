"""Checks on what users pass to a simulation."""

from robodiff.arrays import Array, as_positive
from robodiff.contact.models import Stepper
from robodiff.contact.parameters import FIELDS, Packing
from robodiff.contact.results import State
from robodiff.contact.scene import Scene

# The further axes of a scene's leaves, by the last part of their names.
_WIDTHS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("pos", "ipos", "axis", "size"), (3,)),
    **dict.fromkeys(("range", "ctrlrange", "forcerange"), (2,)),
    "quat": (4,),
    "inertia": (3, 3),
}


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
    for name, size in (("qpos", scene.structure.nq), ("qvel", scene.structure.nv)):
        if (shape := getattr(state, name).shape) != (size,):
            raise ValueError(f"{name} must have shape ({size},), but has {shape}; use vmap for a batch")


def wrong_controls(scene: Scene, name: str, shape: tuple[int, ...]) -> ValueError:
    nu, names = scene.structure.nu, list(scene.structure.actuator_names)
    wanted = f"({nu},)" if name == "control" else f"(steps, {nu})"
    purpose = f"the actuators {names}" if nu else "a scene with no actuators"
    return ValueError(f"{name} must have shape {wanted}, for {purpose}, but has {shape}")


def check_leaves(packing: Packing) -> None:
    """The kernels trust these shapes, which `dataclasses.replace` or a batch of scenes could have changed."""
    structure = packing.structure
    joints, geoms = len(structure.jnt_type), len(structure.geom_type)
    rows = {"body": structure.nbody, "jnt": joints, "dof": structure.nv, "geom": geoms, "actuator": structure.nu}
    rows |= {"pair": len(structure.pairs), "qpos": structure.nq, "qpos0": structure.nq, "gravity": 3}
    for name, given in zip(FIELDS, packing.shapes, strict=True):
        owner, _, quantity = name.partition("_")
        if given != (shape := (rows[owner], *_WIDTHS.get(quantity, ()))):
            raise ValueError(f"the scene's {name} must have shape {shape}, but has {given}; use vmap for a batch")
