"""What the other packages may use beyond the public names. It is not for users, and may change."""

from robodiff.rigid.actuators import activate, has_length, transmissions
from robodiff.rigid.body_forces import applied, compensation, drag
from robodiff.rigid.equalities import equalities
from robodiff.rigid.loading.actuators import control_indices
from robodiff.rigid.loading.hulls import hull_points
from robodiff.rigid.loading.pair_elements import add_pair_elements
from robodiff.rigid.mechanism import Transmission
from robodiff.rigid.structure import index_of
from robodiff.rigid.tendons import Coordinates, tendons

__all__ = [
    "Coordinates",
    "Transmission",
    "activate",
    "add_pair_elements",
    "applied",
    "compensation",
    "control_indices",
    "drag",
    "equalities",
    "has_length",
    "hull_points",
    "index_of",
    "tendons",
    "transmissions",
]
