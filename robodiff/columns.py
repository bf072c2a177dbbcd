"""The names of a log's columns."""

from collections.abc import Iterable

_QUATERNION = (".qw", ".qx", ".qy", ".qz")
# By MuJoCo's number for the type of joint: free, and ball.
_SUFFIXES = {0: (".x", ".y", ".z", *_QUATERNION), 1: _QUATERNION}


def position_columns(joint_names: Iterable[str], joint_types: Iterable[int]) -> list[str]:
    """One for each entry of qpos."""
    joints = zip(joint_names, joint_types, strict=True)
    return [name + suffix for name, kind in joints for suffix in _SUFFIXES.get(int(kind), ("",))]


def control_columns(actuator_names: Iterable[str]) -> list[str]:
    return [f"ctrl.{name}" for name in actuator_names]
