"""One time step, and many."""

import functools
import numbers

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, Scalar, as_kappa
from robodiff.contact import kernels, reference
from robodiff.contact.arguments import check_leaves, check_state, check_stepping, wrong_controls
from robodiff.contact.geometry import listed_contacts
from robodiff.contact.kernels import Report
from robodiff.contact.models import Dynamic, Stepper
from robodiff.contact.outside import Outside, Poses, Wrenches, by_body
from robodiff.contact.parameters import Parameters
from robodiff.contact.results import ActivatedPath, Forces, Path, State
from robodiff.contact.scene import Scene
from robodiff.qp.internal import resolve_backend

_DYNAMIC = Dynamic()


def step(
    scene: Scene,
    state: State,
    control: ArrayLike | None = None,
    dt: Scalar | None = None,
    model: Stepper = _DYNAMIC,
    kappa: Scalar = 0.0,
    *,
    mocap: Poses = None,
    wrenches: Wrenches = None,
) -> State:
    """The state one step later, in the floating type of `state`. Check its `status`.

    It works under jit and vmap, and is differentiable in both modes in the scene, the state, the control and dt.

    Args:
        scene: the bodies and their parameters.
        state: one state; use vmap for a batch.
        control: (nu,): for a motor its force over its gain, and for a position servo its target. Zero by default.
        dt: in s; the file's time step by default.
        model: `Dynamic()` or `Quasistatic()`.
        kappa: in J. Above zero, derivatives are taken where each slack (m/s) times its impulse (N s) is kappa,
            so they tell of contacts that are near and of friction that is about to give. The motion stays exact.
        mocap: a `robodiff.Pose` for any mocap bodies, by name. The others stay where the scene has them.
        wrenches: (6,) for any bodies, by name: a force (N) at the centre of mass and then a torque (N m), in the
            world's axes.
    """
    return _one_step(Report.NOTHING, scene, state, control, dt, model, kappa, mocap, wrenches)[0]


def step_with_forces(
    scene: Scene,
    state: State,
    control: ArrayLike | None = None,
    dt: Scalar | None = None,
    model: Stepper = _DYNAMIC,
    kappa: Scalar = 0.0,
    *,
    mocap: Poses = None,
    wrenches: Wrenches = None,
) -> tuple[State, Forces]:
    """`step`, with the contact forces that it applied."""
    return _one_step(Report.NEAREST, scene, state, control, dt, model, kappa, mocap, wrenches)


def rollout(
    scene: Scene,
    state: State,
    controls: ArrayLike | int,
    dt: Scalar | None = None,
    model: Stepper = _DYNAMIC,
    kappa: Scalar = 0.0,
    checkpoint: bool = False,
    *,
    mocap: Poses = None,
    wrenches: Wrenches = None,
) -> Path:
    """A `step` for each control. Check the path's `status`.

    Args:
        scene: as for `step`.
        state: where to start.
        controls: (T, nu), or the number of steps to take with zero control.
        dt: as for `step`.
        model: likewise.
        kappa: likewise.
        checkpoint: for a gradient on the JAX back end, keep only each step's state and compute the step again. That
            takes longer, and far less memory. The kernels always keep only the states and the impulses.
        mocap: as for `step`. Each pose is held, or has a leading axis of T.
        wrenches: likewise.
    """
    dt, smoothing = _check(scene, state, dt, model, kappa)
    structure = scene.structure
    controls = jnp.zeros((controls, structure.nu)) if isinstance(controls, numbers.Integral) else jnp.asarray(controls)
    if controls.shape[1:] != (structure.nu,):
        raise wrong_controls(scene, "controls", controls.shape)
    # Among many pairs, finding the nearest would cost more than the step.
    is_small = len(structure.pairs) <= listed_contacts(structure, model.max_contacts)
    report = Report.NEAREST if is_small else Report.WITHIN_REACH
    parameters, more = _operands(scene, model, mocap, wrenches, controls.shape[:1])
    return _rollout(model, checkpoint, report, parameters, state, [controls, *more], dt, smoothing)


def _check(scene: Scene, state: State, dt: Array, model: Stepper, kappa: Array) -> tuple[Array, Array | None]:
    dt, kappa = check_stepping(scene, dt, model), as_kappa(kappa)
    check_state(scene, state)
    if kappa is None and model.smooth_motion:
        raise ValueError("smooth_motion would have no effect, because kappa is zero")
    return dt, kappa


def _operands(
    scene: Scene, model: Stepper, mocap: Poses, wrenches: Wrenches, steps: tuple[int, ...]
) -> tuple[Parameters, list[Array]]:
    """The scene, and the inputs that follow the controls."""
    poses, applied = by_body(scene.structure, mocap, wrenches)
    for body, given in (*poses.items(), *applied.items()):
        if given.shape[:-1] not in ((), steps):
            name = scene.structure.body_names[body]
            wanted = f"one, or one for each of {steps[0]} steps" if steps else "one"
            raise ValueError(f"the pose or wrench of {name!r} must be {wanted}, but is a batch of {given.shape[:-1]}")
    parameters = Parameters.of(scene, Outside(tuple(poses), tuple(applied)), resolve_backend(model.backend) != "jax")
    return parameters, [*poses.values(), *applied.values()]


def _one_step(
    report: Report,
    scene: Scene,
    state: State,
    control: Array,
    dt: Array,
    model: Stepper,
    kappa: Array,
    mocap: Poses,
    wrenches: Wrenches,
) -> tuple[State, Forces]:
    dt, kappa = _check(scene, state, dt, model, kappa)
    control = jnp.zeros(scene.structure.nu) if control is None else jnp.atleast_1d(jnp.asarray(control))
    if control.shape != (scene.structure.nu,):
        raise wrong_controls(scene, "control", control.shape)
    parameters, more = _operands(scene, model, mocap, wrenches, ())
    return _step(model, report, parameters, state, [control, *more], dt, kappa)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    model: Stepper, report: Report, scene: Parameters, state: State, inputs: list[Array], dt: Array, kappa: Array | None
) -> tuple[State, Forces]:
    path = _rollout(model, False, report, scene, state, [own[None] for own in inputs], dt, kappa)
    path = jax.tree.map(lambda array: array[0], path)
    return State(path.qpos, path.qvel, path.status, path.act), path.forces


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _rollout(
    model: Stepper,
    checkpoint: bool,
    report: Report,
    scene: Parameters,
    state: State,
    inputs: list[Array],
    dt: Array,
    kappa: Array | None,
) -> Path:
    check_leaves(scene.packing)
    # The kernels read float32 and float64 alone.
    dtype = jnp.promote_types(state.qpos.dtype, jnp.float32)
    structure, outside = scene.packing.structure, scene.packing.outside
    controls = jnp.hstack([jnp.broadcast_to(own, (len(inputs[0]), own.shape[-1])) for own in inputs])
    act = jnp.zeros(structure.na, state.qvel.dtype) if state.act is None else state.act
    given = scene, state.qpos, jnp.concatenate([state.qvel, act]) if structure.na else state.qvel, controls, dt, kappa
    scene, *arrays = jax.tree.map(lambda array: jnp.asarray(array, dtype), given)
    if resolve_backend(model.backend) == "jax":
        path = reference.roll_out(model, checkpoint, outside, scene.scene(), *arrays)
    else:
        path = kernels.roll_out(model, checkpoint, report, scene, *arrays)
    if not structure.na:
        return path
    return ActivatedPath.of(path._replace(qvel=path.qvel[:, : structure.nv]), path.qvel[:, structure.nv :])
