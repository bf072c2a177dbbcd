"""A model with every kind of tendon, actuator and force on a body, and MuJoCo's answers for it."""

import functools

import mujoco
import numpy as np

from robodiff import contact

BODIES = """<site name="hook" pos=".1 .3 1.4"/>
  <geom name="post" type="cylinder" size=".08 .3" pos=".35 .2 1.2" euler="80 10 0"/>
<site name="over" pos=".35 .2 1.5"/>
<body name="upper" pos="0 0 1" gravcomp=".7"><joint name="shoulder" axis="0 1 0" damping=".1"/>
  <geom type="capsule" fromto="0 0 0 .3 0 0" size=".03"/><site name="root" pos=".1 .02 .1" euler="10 20 30"/>
  <geom name="cap" size=".07" pos=".3 0 0"/><site name="under" pos=".3 0 -.2"/>
  <body name="lower" pos=".3 0 0" euler="0 10 0" gravcomp="1.2"><joint name="elbow" axis="0 1 .2" ref="10"/>
    <joint name="reach" type="slide" axis="1 0 0"/><geom type="box" size=".1 .03 .02" pos=".15 0 0" euler="20 0 10"/>
    <site name="wrist" pos=".3 .02 0"/>
    <body name="hand" pos=".3 0 0"><joint name="ball" type="ball"/>
      <geom type="ellipsoid" size=".05 .03 .04" pos=".03 0 0"/>
      <site name="palm" pos=".06 0 .01" euler="0 30 40"/></body></body></body>
<body name="drone" pos=".8 .3 1" euler="10 0 20"><freejoint name="drone"/><geom type="box" size=".1 .08 .03"/>
  <site name="rotor" pos=".1 0 .03" euler="5 10 0"/></body>
<body pos="0 1 1" gravcomp=".6"><joint name="lamp" axis="0 1 0" actuatorgravcomp="true" actuatorfrcrange="-9 9"/>
  <geom size=".05" pos=".2 0 0"/><body pos=".4 0 0" gravcomp="1"><joint/><geom size=".06" pos=".1 0 0"/></body></body>
<body name="target" mocap="true" pos=".8 .3 1.01" euler="10 0 22"><site name="mark" pos="0 0 .1"/></body>"""
TENDONS = """<fixed name="sum" stiffness="4" damping=".3" springlength="-.01 .02"><joint joint="elbow" coef=".7"/>
  <joint joint="shoulder" coef="-.4"/></fixed>
<spatial name="cable" stiffness="20" damping=".5" springlength=".3"><site site="hook"/>
  <geom geom="post" sidesite="over"/>
  <site site="rotor"/><pulley divisor="2"/><site site="root"/><geom geom="cap"/><site site="wrist"/>
  <site site="palm"/></spatial>
<spatial name="strap" stiffness="3" springlength="0 9"><site site="root"/><geom geom="cap" sidesite="under"/>
  <site site="palm"/></spatial>"""
ACTUATORS = """<position joint="lamp" kp="30" kv="1" gear="1.5"/>
  <position tendon="sum" kp="5" gear="2" forcerange="-1 1"/>
<general tendon="cable" gaintype="affine" gainprm="1 .3 -.2" biastype="affine" biasprm=".4 -1 -.6"/>
<general joint="elbow" dyntype="filter" dynprm=".05" gaintype="affine" gainprm="2 .5 .1" actlimited="true"
  actrange="-2 2"/>
<intvelocity joint="reach" kp="40" actrange="-1 1"/><damper joint="reach" kv="2" ctrlrange="0 1"/>
<position joint="ball" gear=".3 -.5 .8" kp=".2"/><motor jointinparent="ball" gear=".01 .02 0"/>
<motor joint="drone" gear="1 2 3 .1 .2 .3"/><velocity jointinparent="drone" gear="0 1 0 .1 0 .2" kv=".3"/>
<general site="rotor" gear="0 0 4 0 0 .1" dyntype="filterexact" dynprm=".02"/>
<position site="rotor" refsite="mark" gear="1 .5 0 0 .2 .1" kp="3"/>
  <motor site="palm" refsite="wrist" gear="0 1 0 .1 0 0"/>"""
EQUALITIES = {
    "connect": '<connect body1="hand" body2="drone" anchor=".1 0 .05"/>',
    "connect sites": '<connect site1="palm" site2="rotor"/>',
    "weld": '<weld body1="drone" body2="hand" anchor=".1 .2 0" torquescale=".3"/>',
    "weld sites": '<weld site1="rotor" site2="palm"/>',
    "joint": '<joint joint1="reach" joint2="elbow" polycoef="0 .1 .2 -.3 .1"/>',
    "tendon": '<tendon tendon1="cable" tendon2="sum" polycoef="0 .5 .2 0 0"/>',
    "one tendon": '<tendon tendon1="strap"/>',
}


def text(equalities="", flags="", tendons=TENDONS, actuators=ACTUATORS):
    return f"""<mujoco><option density="30" viscosity=".2" wind="1 0 .5" jacobian="dense">
      <flag contact="disable" {flags}/></option>
      <worldbody>{BODIES}</worldbody><tendon>{tendons}</tendon><actuator>{actuators}</actuator>
      <equality>{equalities}</equality></mujoco>"""


@functools.cache
def mechanism(*arguments, **options):
    mj = mujoco.MjModel.from_xml_string(text(*arguments, **options))
    return contact.Scene.from_mujoco(mj), mj


def random_data(mj, seed, spread=0.5):
    rng, data = np.random.default_rng(seed), mujoco.MjData(mj)
    mujoco.mj_integratePos(mj, data.qpos, spread * rng.normal(size=mj.nv), 1)
    data.qvel, data.act, data.ctrl = (0.5 * rng.normal(size=count) for count in (mj.nv, mj.na, mj.nu))
    data.act = data.act.clip(-0.9, 0.9)
    mujoco.mj_forward(mj, data)
    return data


def state_of(data):
    return contact.State(data.qpos.copy(), data.qvel.copy(), act=data.act.copy() if len(data.act) else None)


def dense(values, counts, starts, columns, width):
    matrix = np.zeros((len(counts), width))
    mujoco.mju_sparse2dense(matrix, values, counts, starts, columns)
    return matrix
