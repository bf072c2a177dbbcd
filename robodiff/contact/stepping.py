"""One time step, and many."""

import functools
import numbers

import jax
import jax.numpy as jnp
from jax import lax

from robodiff import rigid
from robodiff.arrays import Array, as_kappa, as_positive
from robodiff.contact.assembly import assemble
from robodiff.contact.detection import missed_any
from robodiff.contact.friction import solve_contacts, solve_free
from robodiff.contact.models import Dynamic, Stepper
from robodiff.contact.results import Forces, Path, State, Status
from robodiff.contact.scene import Scene
from robodiff.vectors import rotate_back

_DYNAMIC = Dynamic()
_UNNOTICED_SPEED = 1e-4  # m/s, at which a contact that was left out may sink


def step(
    scene: Scene, state: State, control: Array = None, dt: Array = None, model: Stepper = _DYNAMIC, kappa: Array = 0.0
) -> State:
    """The state one step later, in the floating type of `state`. Check its `status`.

    It works under jit and vmap, and is differentiable in both modes in the scene, the state, the control and dt.

    Args:
        scene: the bodies and their parameters.
        state: one state; use vmap for a batch.
        control: (nu,): for a motor its force over its gain, and for a position servo its target. Zero by default.
        dt: in s; the file's time step by default.
        model: `Dynamic()` or `Quasistatic()`.
        kappa: in J. Above zero, derivatives are taken where each constraint's spare speed times its impulse is kappa,
            so they tell of contacts that are near and of friction that is about to give. The motion stays exact.
    """
    return step_with_forces(scene, state, control, dt, model, kappa)[0]


def step_with_forces(
    scene: Scene, state: State, control: Array = None, dt: Array = None, model: Stepper = _DYNAMIC, kappa: Array = 0.0
) -> tuple[State, Forces]:
    """`step`, with the contact forces that it applied."""
    dt, kappa = _check(scene, state, dt, model, kappa)
    nu = scene.structure.nu
    control = jnp.zeros(nu) if control is None else jnp.atleast_1d(jnp.asarray(control))
    if control.shape != (nu,):
        raise ValueError(f"control must have shape ({nu},), for {_actuators(scene)}, but has {control.shape}")
    return _step(model, scene, state, control, dt, kappa)


def rollout(
    scene: Scene,
    state: State,
    controls: Array | int,
    dt: Array = None,
    model: Stepper = _DYNAMIC,
    kappa: Array = 0.0,
    checkpoint: bool = False,
) -> Path:
    """A `step` for each control. Check the path's `status`.

    Args:
        scene: as for `step`.
        state: where to start.
        controls: (T, nu), or the number of steps to take with zero control.
        dt: as for `step`.
        model: likewise.
        kappa: likewise.
        checkpoint: for a gradient, keep only each step's state and compute the step again. That takes longer, and far
            less memory.
    """
    dt, kappa = _check(scene, state, dt, model, kappa)
    nu = scene.structure.nu
    controls = jnp.zeros((controls, nu)) if isinstance(controls, numbers.Integral) else jnp.asarray(controls)
    if controls.shape[1:] != (nu,):
        raise ValueError(f"controls must have shape (steps, {nu}), for {_actuators(scene)}, but has {controls.shape}")
    return _rollout(model, checkpoint, scene, state, controls, dt, kappa)


def _check(scene: Scene, state: State, dt: Array, model: Stepper, kappa: Array) -> tuple[Array, Array | None]:
    for name, value, kind in (("scene", scene, Scene), ("state", state, State)):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a contact.{kind.__name__}, but is a {type(value).__name__}")
    if not isinstance(model, Stepper):
        raise TypeError(f"model must be contact.Dynamic() or contact.Quasistatic(), but is {model!r}")
    if not scene.structure.nv:
        raise ValueError("nothing in the scene can move: give a body a joint, or load it with floating_base=True")
    for name, size in (("qpos", scene.structure.nq), ("qvel", scene.structure.nv)):
        if (shape := getattr(state, name).shape) != (size,):
            raise ValueError(f"{name} must have shape ({size},), but has {shape}; use vmap for a batch")
    dt, kappa = as_positive("dt", scene.structure.timestep if dt is None else dt), as_kappa(kappa)
    if dt.shape:
        raise ValueError(f"dt must be a scalar, but has shape {dt.shape}")
    if kappa is None and model.smooth_motion:
        raise ValueError("smooth_motion would have no effect, because kappa is zero")
    return dt, kappa


def _actuators(scene: Scene) -> str:
    return (
        f"the actuators {list(scene.structure.actuator_names)}" if scene.structure.nu else "a scene with no actuators"
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _rollout(
    model: Stepper, checkpoint: bool, scene: Scene, state: State, controls: Array, dt: Array, kappa: Array
) -> Path:
    def advance(state: State, control: Array) -> tuple[State, Path]:
        state, forces = _step(model, scene, state, control, dt, kappa)
        return state, Path(state.qpos, state.qvel, state.status.astype(jnp.int32), forces)

    return lax.scan(jax.checkpoint(advance) if checkpoint else advance, State(state.qpos, state.qvel), controls)[1]


@functools.partial(jax.jit, static_argnums=0)
def _step(model: Stepper, scene: Scene, state: State, control: Array, dt: Array, kappa: Array) -> tuple[State, Forces]:
    qpos, qvel, nv = state.qpos, state.qvel, scene.structure.nv
    scene, control, dt, kappa = jax.tree.map(lambda array: jnp.asarray(array, qpos.dtype), (scene, control, dt, kappa))
    frames, kept_velocity, core, points, cones, left_out = assemble(model, scene, qpos, qvel, control, dt)
    if points is None or cones is None:
        velocity, nothing, status = solve_free(model, core, nv, kappa)
        forces = Forces(jnp.zeros((0, 2), jnp.int32), nothing, nothing[:, 0], nothing)
    else:
        velocity, impulses, status = solve_contacts(model, core, cones, kept_velocity, kappa)
        missed = missed_any(
            *lax.stop_gradient((scene, frames)), left_out, lax.stop_gradient(dt * velocity), dt * _UNNOTICED_SPEED
        )
        status = jnp.where(missed & (status <= Status.MAX_ITER), Status.CONTACT_OVERFLOW, status)
        geoms = jnp.where(points.valid[:, None], points.geoms, -1)
        forces = Forces(geoms, points.position, points.distance, rotate_back(cones.frames, impulses) / dt)
    return State(rigid.integrate(scene, qpos, velocity, dt), velocity, status), forces
