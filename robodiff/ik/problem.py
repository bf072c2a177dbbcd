"""A robot with its tasks and its limits."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff import rigid
from robodiff._common.arrays import Array, Scalar, as_positive, is_traced, module_of
from robodiff._common.joint_layout import BALL, FREE, SLIDE
from robodiff.contact.internal import Pairs, geom_pairs
from robodiff.ik.rest import rest_distances
from robodiff.ik.tasks import Frame, Task, frame_of, per_dof, weights_of
from robodiff.rigid.internal import EqualityKind, index_of

# rad. Whatever its speed limit, no joint turns farther in a step, because the first order would say little of it.
_MOST_TURN = 0.2
_NESTED = 0.005  # m. A fixed base and its first link that are this near at rest are made to fit each other.


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is fixed when JAX compiles. Indices are the scene's."""

    kinds: tuple[type, ...]  # of the tasks
    frames: tuple[tuple[int, int], ...]  # each task's body, and its site or -1
    dofs: tuple[int, ...]  # those that move
    bodies: tuple[int, ...]  # those that count towards the centre of mass
    equalities: tuple[int, ...]
    ball_joints: tuple[int, ...]  # those with a limit
    pairs: tuple[tuple[int, int], ...]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Each step minimises the tasks' weighted squared errors, within the limits. A pytree.

    The limits are the joints' ranges and speeds, the scene's equalities, such as mimic joints and linkages, and a
    margin between geoms. A step goes at most halfway to a range's end or to a margin, so the robot slows down there.

    Args:
        scene: the robot and its surroundings, from MJCF or URDF.
        tasks: `Frame`s, `CentreOfMass` and `Posture`. Each step takes a target for each.
        dt: the time of a step, in s.
        max_speed: in rad/s or m/s: one, (nv,), or a dict by the names of joints. By default a URDF's own, or else none.
        margin: in m. Parts of the robot that are nearer than twice this at rest keep half of that distance, and so do
            its feet from the ground. At rest is at the first keyframe, or else at qpos0.
        pairs: the geoms to keep apart, as for `contact.clearance`; by default all that can collide, and [] for none.
        joints: the names of those that move. By default all of each robot that has a `Frame`, or else all.
        gain: the share of each error that a step aims to remove, from 0 to 1.
        damping: the weight of the step's own square. More is added while the errors are large.

    Attributes:
        pairs: (p, 2), the geoms that are kept apart. Left out are those that no moving joint parts, and a fixed base
            and its first link if they all but touch.
        margins: (p,), in m.
    """

    def __init__(
        self,
        scene: rigid.Model,
        tasks: Sequence[Task],
        dt: Scalar,
        *,
        max_speed: ArrayLike | Mapping[str, float] | None = None,
        margin: Scalar = 0.005,
        pairs: Pairs = None,
        joints: Sequence[str] | None = None,
        gain: Scalar = 1.0,
        damping: Scalar = 1e-6,
    ) -> None:
        if not isinstance(scene, rigid.Model):
            raise TypeError(f"scene must be a contact.Scene or a rigid.Model, but is a {type(scene).__name__}")
        if not isinstance(tasks, Sequence) or not tasks:
            raise ValueError(f"tasks must be a list of one or more tasks, but is {tasks!r}")
        structure, self.scene = scene.structure, scene
        self.dt, self.gain, self.damping = _scalar("dt", dt), _scalar("gain", gain), _scalar("damping", damping)
        if not is_traced(self.gain) and self.gain > 1:
            raise ValueError(f"gain must be at most 1, but is {gain}")
        self._weights = [weights_of(structure, task) for task in tasks]
        frames = tuple(frame_of(structure, task.name) if isinstance(task, Frame) else (0, -1) for task in tasks)
        moves = _moving_dofs(structure, tasks, frames, joints)

        of_file = np.array([structure.source.speed_limits.get(name, np.inf) for name in structure.joint_names])
        speeds = per_dof(structure, "max_speed", {} if max_speed is None else max_speed, of_file[structure.dof_jntid])
        xp, is_endless = module_of(speeds, self.dt), speeds == np.inf
        steps = xp.where(is_endless, np.inf, self.dt * xp.where(is_endless, 0, speeds))
        self._most_steps = xp.minimum(steps, np.where(turning_dofs(structure), _MOST_TURN, np.inf))[moves]

        listed, most = _watched_pairs(structure, moves, pairs)
        margin = _scalar("margin", margin, allow_zero=True)
        self.margins = module_of(margin).minimum(margin, most)
        roots = structure.source.compiled.body_rootid
        has_ball_limit = (structure.jnt_type == BALL) & structure.jnt_limited & moves[structure.jnt_dofadr]
        self._layout = Layout(
            tuple(map(type, tasks)),
            frames,
            _indices(moves),
            _indices(np.isin(roots, roots[structure.moves[:, moves].any(axis=1)]) & structure.moves.any(axis=1)),
            _indices(_moved_equalities(structure, moves)),
            _indices(has_ball_limit),
            tuple(map(tuple, listed.tolist())),
        )

    @property
    def pairs(self) -> np.ndarray:
        return np.array(self._layout.pairs, int).reshape(-1, 2)

    def tree_flatten(self) -> tuple[list[Any], Layout]:
        return [getattr(self, name) for name in _LEAVES], self._layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, leaves: Sequence[Any]) -> Self:
        problem = object.__new__(cls)
        vars(problem).update(zip(_LEAVES, leaves, strict=True), _layout=layout)
        return problem


_LEAVES = "scene", "dt", "gain", "damping", "margins", "_weights", "_most_steps"


def turning_dofs(structure: rigid.Structure) -> np.ndarray:
    """(nv,), as against those that slide."""
    kinds, within = (
        structure.jnt_type[structure.dof_jntid],
        np.arange(structure.nv) - structure.jnt_dofadr[structure.dof_jntid],
    )
    return np.where(kinds == FREE, within >= 3, kinds != SLIDE)


def _scalar(name: str, value: Scalar, allow_zero: bool = False) -> Array:
    number = as_positive(name, value, allow_zero)
    if number.shape:
        raise ValueError(f"{name} must be a scalar, but has shape {number.shape}")
    return number


def _indices(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())


def _moving_dofs(
    structure: rigid.Structure, tasks: Sequence[Task], frames: Sequence[tuple[int, int]], joints: Sequence[str] | None
) -> np.ndarray:
    """(nv,)."""
    if isinstance(joints, str):
        raise ValueError(f"joints must be a list of names, but is {joints!r}")
    roots = structure.source.compiled.body_rootid
    framed = {task.name: body for task, (body, _) in zip(tasks, frames, strict=True) if isinstance(task, Frame)}
    if joints is None:
        is_chosen = np.isin(roots[structure.jnt_bodyid], roots[list(framed.values())]) | (not framed)
        moves = is_chosen[structure.dof_jntid]
    else:
        moves = np.isin(structure.dof_jntid, [index_of("joint", structure.joint_names, name) for name in joints])
    for name, body in framed.items():
        if not (structure.moves[body] & moves).any():
            raise ValueError(f"the frame {name!r} cannot follow a target, because no joint that may move carries it")
    if not moves.any():
        raise ValueError("no joint may move")
    return moves


def _watched_pairs(structure: rigid.Structure, moves: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """Those pairs, and the most margin that each can keep."""
    listed, compiled = geom_pairs(structure, pairs), structure.source.compiled
    bodies = structure.geom_bodyid[listed]
    between = structure.moves[bodies[:, 0]] != structure.moves[bodies[:, 1]]
    is_free = np.isin(compiled.body_rootid, structure.jnt_bodyid[structure.jnt_type == FREE])[bodies]
    is_plane = np.isin(structure.geom_type, "plane")[listed]
    is_own = np.equal(*compiled.body_rootid[bodies].T) | (is_free & is_plane[:, ::-1]).any(axis=1)
    distances = np.where(is_own, rest_distances(structure, listed), np.inf)
    welds = compiled.body_weldid[bodies]
    is_jointed = (compiled.body_weldid[compiled.body_parentid[welds]] == welds[:, ::-1]).any(axis=1) & ~is_free.any(
        axis=1
    )
    is_kept = (between & moves).any(axis=1) & ~(is_jointed & (distances < _NESTED) & (pairs is None))
    return listed[is_kept], np.maximum(distances[is_kept], 0) / 2


def _moved_equalities(structure: rigid.Structure, moves: np.ndarray) -> np.ndarray:
    """Those that a moving joint can break. A weld to a mocap body is a way to drag a robot, and no limit."""

    def is_moved(kind: int, first: int, second: int, by_sites: int, is_spring: int) -> bool:
        if kind == EqualityKind.TENDON:
            return True
        if kind == EqualityKind.JOINT:
            return bool(moves[np.isin(structure.dof_jntid, (first, second))].any())
        a, b = structure.site_bodyid[[first, second]] if by_sites else (first, second)
        return not is_spring and bool(moves[structure.moves[a] != structure.moves[b]].any())

    return np.array([is_moved(*row) for row in structure.mechanism.equalities.tolist()], bool)
