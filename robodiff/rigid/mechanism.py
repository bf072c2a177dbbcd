"""What joins a model's parts besides its tree: tendons, actuators and equalities.

Each table is a NumPy record array of integers, whose columns native/src/rigid/mechanism.hpp explains and reads in this
order. A part that is absent is -1.
"""

import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

TENDON_TERM = ("tendon", "joint", "wrap")
TENDON_LEG = ("tendon", "start", "end", "pulley", "geom", "geom_body", "is_cylinder", "side_site")
ACTUATOR = ("transmission", "target", "reference_site", "dynamics", "activation", "is_early", "bears_gravcomp")
EQUALITY = ("kind", "first", "second", "by_sites", "is_spring")


class Transmission(enum.IntEnum):
    PLAIN_JOINT = 0  # a hinge or a slide
    TENDON = 1
    JOINT = 2
    JOINT_IN_PARENT = 3
    SITE = 4


# These two are numbered as in MuJoCo.
class Dynamics(enum.IntEnum):
    NONE = 0
    INTEGRATOR = 1
    FILTER = 2
    EXACT_FILTER = 3


class EqualityKind(enum.IntEnum):
    CONNECT = 0
    WELD = 1
    JOINT = 2
    TENDON = 3


class Mechanism(NamedTuple):
    terms: np.ndarray  # of the fixed tendons
    legs: np.ndarray  # of the spatial tendons
    actuators: np.ndarray
    equalities: np.ndarray
    equality_id: np.ndarray  # MuJoCo's index of each
    equality_springs: np.ndarray  # (neq, 2, 2): stiffness and damping, along and then about the axes


def table(columns: Sequence[str], rows: Iterable[Sequence[int]]) -> np.ndarray:
    return np.array([tuple(row) for row in rows], [(name, np.int32) for name in columns])


def plain_mechanism(driven_joints: np.ndarray) -> Mechanism:
    """With an actuator on each of these hinges and slides, and nothing else."""
    actuators = table(
        ACTUATOR, [(Transmission.PLAIN_JOINT, joint, -1, Dynamics.NONE, -1, 0, 0) for joint in driven_joints]
    )
    terms, legs, equalities = (table(columns, []) for columns in (TENDON_TERM, TENDON_LEG, EQUALITY))
    return Mechanism(terms, legs, actuators, equalities, np.zeros(0, int), np.zeros((0, 2, 2)))
