"""Steps from NumPy, each hot-started from the last."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff import native, qp
from robodiff._common.arrays import as_numbers, is_traced
from robodiff._common.packing import packed
from robodiff._common.settings import kernel_limits
from robodiff.contact.internal import FIELDS, Poses, check_scene, layout_for_pairs
from robodiff.ik.problem import Problem
from robodiff.ik.results import Step
from robodiff.ik.tasks import CentreOfMass, Frame, Posture, Targets, checked_mocap, checked_targets
from robodiff.pose import Pose
from robodiff.qp.internal import STATUSES

_KINDS = Frame, CentreOfMass, Posture  # as native/src/ik/setup.hpp numbers them


class Solver:
    """Takes steps in float64, with no tracing. It keeps the last step's distances and active limits, so give each
    robot and each thread its own.

    Args:
        problem: its numbers are copied.
    """

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, Problem) or is_traced(problem):
            raise TypeError("problem must be an ik.Problem that is not traced; under jit, vmap or grad, use ik.step")
        check_scene(problem.scene)
        self._problem, structure = problem, problem.scene.structure
        leaves, slots = (getattr(problem.scene, name) for name in FIELDS), structure.source.compiled.body_mocapid
        self._kernel = native.kernels().IkSolver(
            layout_for_pairs(structure, problem._layout.pairs),
            packed(_setup(problem)),
            [np.array(() if leaf is None else leaf, float, order="C") for leaf in leaves],
            {name: body for body, name in enumerate(structure.body_names) if slots[body] >= 0},
            kernel_limits(None, None, None, qp.Proximal.default_max_iter, True),
        )

    def step(self, qpos: ArrayLike, targets: Targets, *, mocap: Poses = None) -> Step:
        """One step of dt towards the targets. Check its `status`.

        Args:
            qpos: (nq,), where the robot is: measured, or the last step's.
            targets: one for each task, in their order.
            mocap: a `robodiff.Pose` for any mocap bodies, by name, such as obstacles that move. The others are where
                the scene has them.
        """
        found = self._kernel.step(qpos, targets, mocap) or self._step_with_checks(qpos, targets, mocap)
        return Step(found[0], found[1], STATUSES[found[2]], found[3])

    def _step_with_checks(self, qpos: ArrayLike, targets: Targets, mocap: Poses) -> tuple:
        structure, qpos = self._problem.scene.structure, as_numbers("qpos", qpos)
        if qpos.shape != (structure.nq,):
            raise ValueError(f"qpos must have shape ({structure.nq},), but has {qpos.shape}")
        poses = {
            structure.body_names[body]: Pose(own[:3], own[3:]) for body, own in checked_mocap(structure, mocap).items()
        }
        checked = checked_targets(structure, self._problem._layout.kinds, targets)
        if is_traced(qpos, checked, poses):
            raise TypeError("a Solver cannot be traced: under jit, vmap or grad, use ik.step")
        return self._kernel.step(qpos, *jax.tree.map(lambda array: np.array(array, float), (checked, poses)))


def _setup(problem: Problem) -> Iterator[Sequence | np.ndarray]:
    scene, layout = problem.scene, problem._layout
    yield [(_KINDS.index(kind), body) for kind, (body, _) in zip(layout.kinds, layout.frames, strict=True)]
    yield from (layout.dofs, layout.bodies, layout.equalities, layout.ball_joints)
    mounts = [
        np.eye(7)[3] if site < 0 else np.r_[scene.site_pos[site], scene.site_quat[site]] for _, site in layout.frames
    ]
    numbers = problem.dt, problem.gain, problem.damping
    for array in (mounts, np.concatenate(problem._weights), problem._most_steps, problem.margins, numbers):
        yield np.array(array, float)
