"""The part of a model that is fixed when JAX compiles: sizes, names and what is joined to what."""

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np

from robodiff.rigid.mechanism import plain_mechanism

# In the order of MuJoCo's mjtJoint.
JOINT_TYPES = ("free", "ball", "slide", "hinge")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Hashable, and equal for two loads of one file. Indices are MuJoCo's, so body 0 is the world."""

    nq: int
    nv: int
    nu: int
    nbody: int
    timestep: float  # s
    body_names: tuple[str, ...]
    joint_names: tuple[str, ...]
    geom_names: tuple[str, ...]
    actuator_names: tuple[str, ...]
    body_parentid: np.ndarray
    jnt_type: np.ndarray  # 0 free, 1 ball, 2 slide, 3 hinge
    jnt_bodyid: np.ndarray
    jnt_qposadr: np.ndarray
    jnt_dofadr: np.ndarray
    jnt_limited: np.ndarray
    dof_jntid: np.ndarray
    has_friction: np.ndarray  # (nv,), whether the file or `set` gave the dof dry friction
    moves: np.ndarray  # (nbody, nv), whether the dof moves the body
    geom_type: tuple[str, ...]
    geom_bodyid: np.ndarray
    geom_collides: np.ndarray  # False for a geom that is only drawn
    geom_vertices: tuple[np.ndarray | None, ...]  # the hull of each mesh that collides, in the geom's frame
    pairs: np.ndarray  # (npair, 2) geoms that may collide, a plane first
    pair_sources: np.ndarray  # (npair, 2), the geoms whose friction is mixed: twice the same if it has priority
    pair_has_own: np.ndarray  # (npair,), whether the pair has a coefficient of its own instead
    friction_mix: str  # "max", "min" or "geometric"
    actuator_id: np.ndarray  # MuJoCo's index, which differs once an actuator is ignored
    actuator_dof: np.ndarray  # -1 unless it drives one hinge or slide
    actuator_qpos: np.ndarray
    is_servo: np.ndarray
    source: Any  # what MuJoCo compiled: a `source.Source`
    full_hulls: bool = False  # whether the kernels take every vertex of a mesh, in place of `geom_vertices`
    na: int = 0  # how many actuators have an activation
    site_names: tuple[str, ...] = ()
    tendon_names: tuple[str, ...] = ()
    site_bodyid: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    tendon_has_friction: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    pair_dim: np.ndarray | None = None  # (npair,), MuJoCo's condim but at least 3; None if all are 3
    mechanism: Any = None  # a `mechanism.Mechanism`
    ignored: tuple[str, ...] = ()  # the features that were left out

    def __post_init__(self) -> None:
        if self.mechanism is None:
            object.__setattr__(self, "mechanism", plain_mechanism(self.dof_jntid[self.actuator_dof]))
        for value in (*vars(self).values(), *self.geom_vertices):
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that an earlier release pickled gets the defaults of the fields that it lacks."""
        vars(self).update(vars(Structure(**{name: value for name, value in state.items() if name != "_digest"})))

    @property
    def servo_dofs(self) -> np.ndarray:
        """Those of the hinges and slides that have a position servo."""
        return self.actuator_dof[self.is_servo & (self.actuator_dof >= 0)]

    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(self.source.digest)
        # The mechanism follows from the source and from what is ignored.
        values = [
            getattr(self, own.name) for own in dataclasses.fields(self) if own.name not in ("source", "mechanism")
        ]
        for value in (*values, *self.geom_vertices):
            if value is not self.geom_vertices:
                digest.update(repr(value.tolist() if isinstance(value, np.ndarray) else value).encode())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Structure(nq={self.nq}, nv={self.nv}, nu={self.nu}, nbody={self.nbody}, npair={len(self.pairs)})"


def index_of(kind: str, names: tuple[str, ...], name: str) -> int:
    if name not in names:
        raise ValueError(f"the model has no {kind} named {name!r}; it has {', '.join(names) or 'none'}")
    return names.index(name)


def ancestry(parents: np.ndarray) -> np.ndarray:
    """Entry i, j says whether j is i or above it. Parents come before their children, and a root's is negative."""
    above = np.eye(len(parents), dtype=bool)
    for child, parent in enumerate(parents):
        if 0 <= parent < child:
            above[child] |= above[parent]
    return above
