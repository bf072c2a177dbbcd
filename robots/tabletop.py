"""A box on a table, round fingertips that move in a plane above it, and the task of putting the box somewhere."""

from collections.abc import Sequence

import jax.numpy as jnp
import mujoco
import numpy as np
from jax.tree_util import Partial

from robodiff import contact, rigid, smoothing, trajopt
from robodiff._common.arrays import Array, EitherArray

BOX_SIZE = np.array([0.12, 0.12, 0.05])  # m
FINGER_RADIUS = 0.015  # m
DT, STEPS = 0.2, 30  # s
RESTARTS, ITERATIONS = 4, 60
REACH = 0.015  # m, the furthest that a finger's target is from the finger along each axis, which limits speed and force
CONVEX = contact.Quasistatic()
# Plans exploit the convex model's lift, and then miss in MuJoCo by three times as much. Coulomb's law removes the lift.
# The plans are tuned to this much regularization, which drags on the box by about 15 N per m/s.
COULOMB = contact.Quasistatic(coulomb=True, regularization=10.0, tol=1.3e-2)
METHOD = smoothing.Barrier(smoothing.Geometric(3e-4, 1e-6))

_STIFFNESS = 1000.0  # N/m
_LEVER = 0.15  # m: in the cost, a radian counts as much as this


def scene(fingers: Sequence[tuple[float, float]], friction: float = 0.5) -> contact.Scene:
    """The box is at the origin, and its joint comes first. Then each finger has two slides, from its place (m)."""
    world, kinds = mujoco.MjSpec(), mujoco.mjtGeom
    world.modelname, world.default.geom.friction[0] = "tabletop", friction
    world.option.timestep, world.option.cone = 0.001, mujoco.mjtCone.mjCONE_ELLIPTIC
    world.option.integrator, world.option.noslip_iterations = mujoco.mjtIntegrator.mjINT_IMPLICITFAST, 10
    world.worldbody.add_geom(
        name="table", type=kinds.mjGEOM_PLANE, size=[1, 1, 0.1], contype=2, conaffinity=0, rgba=[0.85, 0.85, 0.85, 1]
    )
    box = world.worldbody.add_body(name="box", pos=[0, 0, BOX_SIZE[2] / 2])
    box.add_freejoint(name="box")
    box.add_geom(name="box", type=kinds.mjGEOM_BOX, size=BOX_SIZE / 2, mass=0.3, conaffinity=3, rgba=[1, 0.6, 0.15, 1])
    for index, place in enumerate(fingers):
        finger = world.worldbody.add_body(name=f"finger{index}", pos=[*place, BOX_SIZE[2] / 2 - 0.005])
        finger.add_geom(size=[FINGER_RADIUS, 0, 0], mass=0.1, rgba=[0.2, 0.45, 0.8, 1])
        for name, axis in ((f"finger{index}.x", [1, 0, 0]), (f"finger{index}.y", [0, 1, 0])):
            finger.add_joint(name=name, type=mujoco.mjtJoint.mjJNT_SLIDE, axis=axis)
            servo = world.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(kp=_STIFFNESS, kv=20)
    return contact.Scene.from_mujoco(world.compile())


def move_box(scene: contact.Scene, target: Array, model: contact.Quasistatic) -> trajopt.Problem:
    """`target` is x (m), y (m) and heading (rad). An input is the offset (m) of each servo's target from its finger."""
    x, y, heading = target
    goal = np.r_[x, y, BOX_SIZE[2] / 2, np.cos(heading / 2), 0, 0, np.sin(heading / 2), scene.qpos0[7:]]
    dynamics = trajopt.Dynamics.from_scene(scene, DT, model, servo_targets)
    return trajopt.Problem(dynamics, scene.initial_state(), _effort, Partial(_miss, scene, goal), -REACH, REACH)


def _guesses(scene: contact.Scene, seed: int) -> np.ndarray:
    """(restarts, steps, nu). In each, every finger drifts in some direction, by at most 2 cm along each axis."""
    drift = np.random.default_rng(seed).uniform(-0.02, 0.02, (RESTARTS, 1, scene.structure.nu))
    return np.repeat(drift / STEPS, STEPS, axis=1)


def plan_move(
    scene: contact.Scene, target: Array, model: contact.Quasistatic, seed: int = 0, method: smoothing.Method = METHOD
) -> trajopt.Plan:
    """Solves `move_box`, from guesses that touch nothing if the fingers start 3 cm from the box."""
    return trajopt.ilqr(move_box(scene, target, model), _guesses(scene, seed), method, max_iter=ITERATIONS)


def servo_targets(state: contact.State, offsets: Array) -> Array:
    return state.qpos[..., 7:] + offsets


def controls(plan: trajopt.Plan) -> np.ndarray:
    """(T, nu), the servos' targets along a plan."""
    return servo_targets(plan.state(np.s_[:-1]), plan.inputs)


def box_pose(qpos: np.ndarray) -> np.ndarray:
    """(..., 3): x (m), y (m) and heading (rad)."""
    return np.stack([qpos[..., 0], qpos[..., 1], 2 * np.arctan2(qpos[..., 6], qpos[..., 3])], axis=-1)


def error(qpos: np.ndarray, target: Array) -> tuple[float, float]:
    """The box's distance (m) and angle (rad) from the target."""
    x, y, heading = box_pose(qpos) - target
    return np.hypot(x, y), abs((heading + np.pi) % (2 * np.pi) - np.pi)


def has_arrived(qpos: EitherArray, target: Array) -> bool:
    """Whether the box is within 1 cm and 3 degrees."""
    distance, angle = error(np.asarray(qpos), target)
    return bool(distance < 0.01 and angle < np.radians(3))


def replay_in_mujoco(scene: contact.Scene, plan: trajopt.Plan) -> np.ndarray:
    """(T, nq) after each step, with no feedback. The servos' targets move steadily from one step's to the next."""
    model = scene.to_mujoco()
    data = mujoco.MjData(model)
    path = []
    for target in controls(plan):
        ramp = np.linspace(data.ctrl, target, round(DT / model.opt.timestep) + 1)[1:]
        for data.ctrl[:] in ramp:
            mujoco.mj_step(model, data)
        path.append(data.qpos.copy())
    return np.array(path)


def _effort(_state: contact.State, offsets: Array, _t: Array) -> Array:
    return 0.01 * jnp.sum((offsets / REACH) ** 2)


def _miss(scene: contact.Scene, goal: Array, state: contact.State) -> Array:
    away = rigid.difference(scene, goal, state.qpos)
    return 1e4 * (away[0] ** 2 + away[1] ** 2 + (_LEVER * away[5]) ** 2)
