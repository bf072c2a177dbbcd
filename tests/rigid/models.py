"""Models and MuJoCo's answers for them."""

from importlib import metadata
from pathlib import Path

import jax
import mujoco
import numpy as np

from robodiff import rigid

ARM = Path(__file__).parents[2] / "robots" / "arm.urdf"
BOX = """<mujoco><worldbody><geom name="floor" type="plane" size="1 1 .1" friction=".3"/>
<body name="box" pos="0 0 .1"><freejoint/><geom type="box" size=".1 .2 .1" friction=".5"/></body>
</worldbody></mujoco>"""
LOOSE = """<mujoco><worldbody>
<body pos="0 0 1"><joint type="free" armature=".1" stiffness="2"/><geom type="box" size=".1 .2 .3" pos=".1 .2 0"
  euler="10 20 30"/></body>
{}<body pos="1 0 1" euler="0 40 0"><freejoint/><geom type="capsule" fromto="0 0 0 .1 .2 .3" size=".1"/></body>
</worldbody></mujoco>"""
EVERY_JOINT = """<mujoco><option gravity="1 -2 -9"/>
<default><geom type="box" size=".1 .05 .2" pos=".1 0 .05" euler="10 20 30"/>
  <joint armature=".02" stiffness="3"/></default>
<worldbody>
<body pos="0 1 0" euler="0 10 50"><geom/><body pos=".2 0 0"><joint type="ball" pos="0 .1 0"/><geom/>
  <body pos="0 .3 0" euler="30 0 0"><joint type="slide" axis="1 1 0" ref=".1"/><joint axis="0 1 1" pos=".1 0 0" ref="20"
    springref="5"/><joint axis="1 0 0" pos="0 0 .1"/><geom/></body></body></body>
<body pos="0 0 2" euler="20 0 0"><joint type="free"/><geom/>
  <body pos=".3 0 0" euler="0 0 70"><geom/><body pos="0 .2 0"><joint axis="0 1 0"/><geom/></body></body>
  <body pos="0 .3 0"><joint type="slide"/><joint type="ball" pos=".1 0 0"/>
    <joint type="slide" axis="1 0 0"/><geom/></body>
</body></worldbody></mujoco>"""


def example_robot(path):
    folder = metadata.distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots")
    return Path(folder) / path


def from_text(text, **options):
    return rigid.Model.from_mujoco(mujoco.MjModel.from_xml_string(text), **options)


def random_state(mj, seed=0):
    rng, qpos = np.random.default_rng(seed), mj.qpos0.copy()
    mujoco.mj_integratePos(mj, qpos, rng.normal(size=mj.nv), 1)
    return qpos, rng.normal(size=mj.nv)


def terms(model, qpos, qvel):
    frames = rigid.kinematics(model, qpos)
    later = rigid.integrate(model, qpos, qvel, 0.7)
    return {
        "position": frames.position,
        "rotation": frames.rotation,
        "jacobian": jax.vmap(lambda body: rigid.jacobian(model, frames, body))(np.arange(model.structure.nbody)),
        "mass": rigid.mass_matrix(model, frames),
        "bias": rigid.bias_forces(model, frames, qvel),
        "spring": rigid.spring_forces(model, qpos),
        "later": later,
        "difference": rigid.difference(model, model.qpos0, later),
    }


def compiled(function):
    """Each function here runs a few times only, so optimising its machine code would not pay."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


our_terms = compiled(terms)


def mujoco_terms(mj, qpos, qvel):
    data = mujoco.MjData(mj)
    data.qpos, data.qvel = qpos, qvel
    mujoco.mj_fwdPosition(mj, data)
    mujoco.mj_fwdVelocity(mj, data)
    jacobians, mass, later, difference = np.zeros((mj.nbody, 6, mj.nv)), np.eye(mj.nv), qpos.copy(), np.zeros(mj.nv)
    for body, jacobian in enumerate(jacobians):
        mujoco.mj_jacBody(mj, data, jacobian[:3], jacobian[3:], body)
    for row in mass:
        mujoco.mj_mulM(mj, data, row, row.copy())
    mujoco.mj_integratePos(mj, later, qvel, 0.7)
    mujoco.mj_differentiatePos(mj, difference, 1, mj.qpos0, later)
    return {
        "position": data.xpos,
        "rotation": data.xmat.reshape(-1, 3, 3),
        "jacobian": jacobians,
        "mass": mass,
        "bias": data.qfrc_bias,
        "spring": data.qfrc_spring,
        "later": later,
        "difference": difference,
    }


def assert_agrees_with_mujoco(model, mj):
    for seed in range(3):
        state = random_state(mj, seed)
        ours = our_terms(model, *state)
        for name, expected in mujoco_terms(mj, *state).items():
            np.testing.assert_allclose(ours[name], expected, rtol=0, atol=1e-9, err_msg=name)
