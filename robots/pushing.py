"""The seven-joint arm with a finger and position servos, and a box on the floor for it to push."""

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from robodiff import rigid
from robodiff.robots import arm

BOX_START = np.array([0.5, 0.0, 0.05])  # m
BOX_SIZE = np.array([0.14, 0.14, 0.1])  # m
FINGER = 0.16  # m, from the flange's origin to the middle of the fingertip
FINGER_RADIUS = 0.015  # m

_JOINTS = 7
_STIFFNESS = (4000, 4000, 2500, 2500, 800, 800, 300)  # N m/rad


def spec(friction: float = 0.3) -> mujoco.MjSpec:
    """The arm's joints come first, and then the box's. `friction` is between box and floor, and box and finger.

    Links collide as capsules, which are quicker than the URDF's cylinders, and the arm cannot touch itself.
    """
    world, kinds = arm.spec(), mujoco.mjtGeom
    world.modelname = "push"
    world.body("flange").add_geom(
        name="finger",
        type=kinds.mjGEOM_CAPSULE,
        size=[FINGER_RADIUS, 0, 0],
        fromto=[0, 0, 0.02, 0, 0, FINGER],
        mass=0,
        rgba=[0.2, 0.2, 0.22, 1],
    )
    for geom in world.geoms:
        geom.friction[0] = 0
        if geom.contype and geom.name != "floor":
            geom.conaffinity = 0
            if geom.type == kinds.mjGEOM_CYLINDER:
                geom.type, geom.size[1] = kinds.mjGEOM_CAPSULE, max(geom.size[1] - geom.size[0], 1e-3)
            if geom.parent.name in ("base", "shoulder"):
                geom.contype = 0
    for actuator, stiffness in zip(world.actuators, _STIFFNESS, strict=True):
        actuator.set_to_position(kp=stiffness, kv=0.04 * stiffness)
    box = world.worldbody.add_body(name="box", pos=BOX_START)
    box.add_freejoint(name="box")
    box.add_geom(
        name="box",
        type=kinds.mjGEOM_BOX,
        size=BOX_SIZE / 2,
        mass=0.8,
        friction=[friction, 0, 0],
        rgba=[0.95, 0.6, 0.15, 1],
    )
    world.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    world.option.cone = mujoco.mjtCone.mjCONE_ELLIPTIC
    return world


@jax.jit
def follow(model: rigid.Model, fingertips: jax.Array) -> jax.Array:
    """(T, 7) joint angles (rad) that put the fingertip at each of (T, 3) world points (m), pointing down."""
    flange = model.structure.body_names.index("flange")

    def newton(angles: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        def miss(angles: jax.Array) -> jax.Array:
            frames = rigid.kinematics(model, jnp.concatenate([angles, model.qpos0[_JOINTS:]]))
            axis = frames.rotation[flange, :, 2]
            return jnp.concatenate([frames.position[flange] + FINGER * axis - target, axis[:2]])

        slope = jax.jacfwd(miss)(angles)
        angles -= slope.T @ jnp.linalg.solve(slope @ slope.T + 1e-4 * jnp.eye(5), miss(angles))
        return angles, angles

    # Repeating the first point lets the iteration arrive there. After that, one step a point keeps up.
    targets = jnp.concatenate([jnp.repeat(fingertips[:1], 20, axis=0), fingertips])
    return jax.lax.scan(newton, jnp.array(arm.HOME), targets)[1][20:]
