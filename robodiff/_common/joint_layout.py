"""MuJoCo's types of joint, and the names that their coordinates have in a log."""

from collections.abc import Iterable

FREE, BALL, SLIDE, HINGE = range(4)

_QUATERNION = (".qw", ".qx", ".qy", ".qz")
_SUFFIXES = {FREE: (".x", ".y", ".z", *_QUATERNION), BALL: _QUATERNION}


def position_columns(joint_names: Iterable[str], joint_types: Iterable[int]) -> list[str]:
    """One for each entry of qpos."""
    joints = zip(joint_names, joint_types, strict=True)
    return [name + suffix for name, kind in joints for suffix in _SUFFIXES.get(int(kind), ("",))]


def control_columns(actuator_names: Iterable[str]) -> list[str]:
    return [f"ctrl.{name}" for name in actuator_names]
