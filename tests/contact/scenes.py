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


# Every kind of joint, row and primitive pair: an arm that swings its capsule into a ball, beside a sliding box.
ARM = """<body pos="0 0 .3"><joint name="a" axis="0 1 0" pos="0 0 .01" damping=".05" armature=".01" frictionloss=".02"
  range="-6 60"/><geom name="arm" type="capsule" fromto="0 0 0 0 0 -.26" size=".02" mass="1"/>
  <body pos="0 .1 0" euler="0 10 0"><joint name="b" type="slide" axis="1 0 1" stiffness="40"/>
  <joint type="ball" range="0 5" stiffness=".1"/><geom pos="0 .05 0" size=".03" mass=".5"/></body></body>"""
BODIES = FLOOR + ARM + free("ball", 'size=".05" friction=".4"', ".08 .01 .05")
BODIES += free("box", 'type="box" size=".06 .04 .03" friction=".3"', ".2 .03 .03")
ACTUATORS = """<actuator><motor joint="a" gear="2" ctrlrange="-5 5"/>
  <position joint="b" kp="200" kv="3" forcerange="-6 9"/></actuator>"""


def busy_inputs():
    """That scene, with a state, controls and a time step in which the arm hits the ball."""
    world = scene(BODIES, ACTUATORS)
    qvel = np.r_[-2.0, 0.1, 0.3, -0.5, 0.2, 0.4, 0.1, 0, 50, 2, 3, -0.5, 0.1, 0, 0, 0, 2]
    controls = np.c_[np.linspace(-0.3, -0.1, 16), np.linspace(0.06, -0.03, 16)]
    return (
        world,
        contact.State(np.r_[0.01, 0.002, 1, 0.02, 0.01, -0.03, world.qpos0[6:]], qvel),
        controls,
        np.float64(0.005),
    )
