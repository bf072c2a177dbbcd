"""A stick figure that shows the cart-table model: its legs reach from the centre of mass to the planned feet."""

import mujoco
import numpy as np

from robodiff.robots import cart_table

_BONE = 0.42  # m, of a thigh and of a shin
_HIP_DROP, _ANKLE_HEIGHT, _LIFT = 0.06, 0.05, 0.06  # m
_SIDES = ("left", "right")


def make_model() -> mujoco.MjModel:
    length, width = cart_table.FOOT
    bone = f'<geom type="capsule" fromto="0 0 0 0 0 {_BONE}" size="0.04" rgba="0.55 0.6 0.68 1"/>'
    sole = f'<geom type="box" size="{length} {width} 0.008" pos="0 0 0.008" rgba="0.3 0.65 0.4 0.7"/>'
    legs = "".join(
        f'<body name="{side} {part}" mocap="true">{geom}</body>'
        for side in _SIDES
        for part, geom in (("thigh", bone), ("shin", bone), ("foot", sole))
    )
    return mujoco.MjModel.from_xml_string(f"""
        <mujoco model="walk">
          <default><geom rgba="0.25 0.45 0.75 1"/></default>
          <worldbody>
            <geom type="plane" size="0 0 1" rgba="0.85 0.85 0.85 1"/>
            <body name="trunk" mocap="true">
              <geom type="capsule" fromto="0 -0.08 -0.03 0 0.08 -0.03" size="0.075"/>
              <geom type="capsule" fromto="0 0 0.12 0 0 0.34" size="0.115"/>
              <geom type="sphere" pos="0 0 0.56" size="0.095"/>
              <geom type="capsule" fromto="0 0.16 0.38 0.03 0.21 -0.05" size="0.035"/>
              <geom type="capsule" fromto="0 -0.16 0.38 0.03 -0.21 -0.05" size="0.035"/>
            </body>
            <body name="zmp" mocap="true"><geom type="sphere" size="0.025" rgba="0.9 0.15 0.1 1"/></body>
            {legs}
          </worldbody>
        </mujoco>""")


def pose(model: mujoco.MjModel, data: mujoco.MjData, state: np.ndarray, feet: cart_table.Feet) -> None:
    """`state` is (2, 3): the cart-table state along each horizontal axis."""

    def place(name: str, position: np.ndarray, towards: np.ndarray | None = None) -> None:
        index = model.body(name).mocapid[0]
        data.mocap_pos[index] = position
        if towards is not None:
            mujoco.mju_quatZ2Vec(data.mocap_quat[index], towards - position)

    trunk = np.r_[state[:, 0], cart_table.HEIGHT]
    place("trunk", trunk)
    place("zmp", np.r_[state @ cart_table.ZMP, 0.02])
    for side, centre, swing in zip(_SIDES, *feet, strict=True):
        foot = np.r_[centre, _LIFT * np.sin(np.pi * swing)]
        hip, ankle = trunk + np.array([0, centre[1], -_HIP_DROP]), foot + np.array([0, 0, _ANKLE_HEIGHT])
        forward = np.cross([0, 1, 0], hip - ankle)
        bend = np.sqrt(max(_BONE**2 - np.sum((hip - ankle) ** 2) / 4, 0))
        knee = (hip + ankle) / 2 + bend * forward / np.linalg.norm(forward)
        place(f"{side} thigh", hip, knee)
        place(f"{side} shin", knee, ankle)
        place(f"{side} foot", foot)
    mujoco.mj_kinematics(model, data)
