"""A few scenes that many tests share, because on the JAX back end each new one takes seconds to compile."""

import functools

import jax
import mujoco
import numpy as np

from robodiff import contact

G = 9.81
FLOOR = '<geom name="floor" type="plane" size="0 0 1" friction="0"/>'
STEPS = 300


@functools.cache
def scene(bodies, more=""):
    return contact.Scene.from_mujoco(
        mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody>{more}</mujoco>")
    )


def free(name, geom, position):
    return f'<body name="{name}" pos="{position}"><freejoint name="{name}"/><geom name="{name}" {geom}/></body>'


def cube(mu=0.5):
    """0.1 m and 1 kg, resting on the floor."""
    return scene(FLOOR + free("box", 'type="box" size=".05 .05 .05" mass="1"', "0 0 .05")).set(friction={"box": mu})


def launched(world, velocity=(0, 0, 0), spin=(0, 0, 0), position=None, quaternion=None):
    qpos = np.array(world.qpos0)
    qpos[:3] = qpos[:3] if position is None else position
    qpos[3:7] = qpos[3:7] if quaternion is None else quaternion
    return contact.State(qpos, np.r_[velocity, spin])


def run(world, state=None, dt=0.005, controls=STEPS, worst=contact.Status.SOLVED, **options):
    path = jax.device_get(contact.rollout(world, state or world.initial_state(), controls, dt, **options))
    assert path.status.max() == worst, np.bincount(path.status)
    return path


def tilted_gravity(slope, heading=0.0):
    """As on an incline whose tangent is `slope`."""
    return G * np.array([slope * np.cos(heading), slope * np.sin(heading), -1]) / np.hypot(slope, 1)
