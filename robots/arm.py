"""A seven-joint arm made of primitive shapes, as a URDF that both Pinocchio and MuJoCo load."""

from pathlib import Path

import mujoco

__all__ = ["HOME", "TOOL", "URDF", "spec"]

URDF = Path(__file__).with_name("arm.urdf")
TOOL = "tool"  # the frame at the centre of the flange, whose z axis points out of it
HOME = (0.0, 0.4, 0.0, 1.5, 0.0, 1.2416, 0.0)  # rad; the tool is ahead of the base and points down

_HIDDEN_GROUP = 3  # viewers draw geom groups 0 to 2


def spec() -> mujoco.MjSpec:
    """The arm on a floor at z = 0, with a torque motor (N m) named after each joint. Add to it, then `compile()` it."""
    arm = mujoco.MjSpec.from_file(str(URDF))
    for geom in arm.geoms:
        if geom.contype:
            geom.group = _HIDDEN_GROUP
    for joint in arm.joints:
        arm.add_actuator(name=joint.name, target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
    arm.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=[0, 0, 1], rgba=[0.8, 0.82, 0.85, 1])
    return arm
