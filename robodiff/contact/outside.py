"""What a step is given besides its controls: the poses of mocap bodies, and wrenches on bodies."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from robodiff import rigid
from robodiff._common.arrays import Array, as_numbers, module_of
from robodiff.pose import Pose
from robodiff.rigid.internal import index_of

Poses = Mapping[str, Pose] | None
Wrenches = Mapping[str, Array] | None


class Outside(NamedTuple):
    """Within a step, the controls go on with a position and a quaternion for each of the first bodies, and then with a
    force and a torque for each of the second."""

    posed: tuple[int, ...] = ()
    pushed: tuple[int, ...] = ()

    def driven_bodies(self, structure: rigid.Structure) -> np.ndarray:
        """(nbody,): whether a pose that is given places the body, with no joint between."""
        return np.isin(structure.source.compiled.body_rootid, self.posed) & ~structure.moves.any(axis=1)

    def split(self, inputs: Array) -> tuple[Array, Array, Array]:
        """One step's controls (nu,), poses (n, 7) and wrenches (m, 6)."""
        wrenches = len(inputs) - 6 * len(self.pushed)
        poses = wrenches - 7 * len(self.posed)
        return inputs[:poses], inputs[poses:wrenches].reshape(-1, 7), inputs[wrenches:].reshape(-1, 6)


def by_body(structure: rigid.Structure, mocap: Poses, wrenches: Wrenches) -> tuple[dict[int, Array], dict[int, Array]]:
    """Checks them, and gives (..., 7) and (..., 6) by the bodies' indices."""
    for label, given in (("mocap", mocap), ("wrenches", wrenches)):
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{label} must be a dict by the names of bodies, but is {given!r}")
    return dict(_poses(structure, mocap or {})), dict(_wrenches(structure, wrenches or {}))


def with_mounts(model: rigid.Model, bodies: np.ndarray, poses: Array) -> rigid.Model:
    """With these bodies at a position and a quaternion, (n, 7), in their parents' frames."""
    if not len(bodies):
        return model
    mounts = {"body_pos": poses[:, :3], "body_quat": poses[:, 3:]}
    return dataclasses.replace(
        model, **{name: getattr(model, name).at[bodies].set(own) for name, own in mounts.items()}
    )


def _poses(structure: rigid.Structure, mocap: Mapping[str, Pose]) -> Iterator[tuple[int, Array]]:
    bodies = np.flatnonzero(structure.source.compiled.body_mocapid >= 0) if mocap else np.zeros(0, int)
    for name, pose in mocap.items():
        body = bodies[index_of("mocap body", tuple(structure.body_names[own] for own in bodies), name)]
        if not isinstance(pose, Pose) or pose.position.shape[-1] != 3:
            raise TypeError(f"the pose of {name!r} must be a robodiff.Pose in three dimensions, but is {pose!r}")
        xp, batch = module_of(pose), np.broadcast_shapes(pose.position.shape[:-1], pose.quaternion.shape[:-1])
        parts = [xp.broadcast_to(part, (*batch, part.shape[-1])) for part in (pose.position, pose.quaternion)]
        yield int(body), xp.concatenate(parts, axis=-1)


def _wrenches(structure: rigid.Structure, wrenches: Mapping[str, Array]) -> Iterator[tuple[int, Array]]:
    for name, given in wrenches.items():
        body, wrench = index_of("body", structure.body_names, name), as_numbers(f"the wrench on {name!r}", given)
        if wrench.shape[-1:] != (6,):
            raise ValueError(f"the wrench on {name!r} must be a force and a torque, (6,), but has shape {wrench.shape}")
        yield body, wrench
