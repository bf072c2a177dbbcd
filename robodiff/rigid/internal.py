"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.rigid.actuators import activate, has_length, transmissions
from robodiff.rigid.attachments import geom_poses, joint_forces, points_on, site_frames
from robodiff.rigid.body_forces import applied, compensation, drag
from robodiff.rigid.equalities import equalities
from robodiff.rigid.loading.actuators import control_indices
from robodiff.rigid.loading.hulls import hull_points
from robodiff.rigid.loading.pair_elements import add_pair_elements
from robodiff.rigid.mechanism import EqualityKind, Transmission
from robodiff.rigid.parameters import geoms_named
from robodiff.rigid.quaternions import from_rotation, rotation_between
from robodiff.rigid.selection import as_state
from robodiff.rigid.structure import index_of
from robodiff.rigid.tendons import Coordinates, tendons

__all__ = [
    "Coordinates",
    "EqualityKind",
    "Transmission",
    "activate",
    "add_pair_elements",
    "applied",
    "as_state",
    "compensation",
    "control_indices",
    "drag",
    "equalities",
    "from_rotation",
    "geom_poses",
    "geoms_named",
    "has_length",
    "hull_points",
    "index_of",
    "joint_forces",
    "points_on",
    "rotation_between",
    "site_frames",
    "tendons",
    "transmissions",
]
