"""A step of differential inverse kinematics as a JAX function. native/src/ik/solver.hpp is the same in C++, and gives
the reasons."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from robodiff import contact, qp, rigid
from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff._common.vectors import clip
from robodiff.contact.internal import Poses, with_mounts
from robodiff.ik import limits
from robodiff.ik.cost import cost_of, errors_of, task_rows
from robodiff.ik.problem import Problem
from robodiff.ik.results import Step
from robodiff.ik.tasks import Targets, checked_mocap, checked_targets
from robodiff.rigid.internal import as_state

_MOST_HALVINGS, _LEAST_LEEWAY = 8, 2e-4
_UNNOTICED = Threshold(1e-9, 1e-6)


def step(problem: Problem, qpos: ArrayLike, targets: Targets, *, mocap: Poses = None) -> Step:
    """The step of `Solver.step`, in the floating type of qpos, and from cold.

    It works under jit and vmap, and is differentiable in qpos, the targets, the mocap poses and the problem's numbers.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an ik.Problem, but is a {type(problem).__name__}")
    structure = problem.scene.structure
    targets, poses = checked_targets(structure, problem._layout.kinds, targets), checked_mocap(structure, mocap)
    return _step(problem, as_state("qpos", qpos, structure.nq), targets, poses)


@jax.jit
def _step(problem: Problem, qpos: Array, targets: list[Any], poses: dict[int, Array]) -> Step:
    problem, targets, poses = jax.tree.map(lambda array: jnp.asarray(array, qpos.dtype), (problem, targets, poses))
    problem.scene = with_mounts(
        problem.scene, np.array(list(poses), int), jnp.reshape(jnp.array(list(poses.values()), qpos.dtype), (-1, 7))
    )
    scene, dofs = problem.scene, np.array(problem._layout.dofs)
    frames, distances = rigid.kinematics(scene, qpos), contact.clearance(scene, qpos, problem.pairs)

    Q, q = cost_of(problem, list(task_rows(problem, frames, qpos, targets)))
    jacobians, lower, upper, weights = zip(*limits.rows_of(problem, frames, qpos), strict=True)
    G, h_lower, h = jnp.concatenate(jacobians)[:, dofs], jnp.concatenate(lower), jnp.concatenate(upper)
    lb, ub = limits.bounds(problem, qpos)
    recover = qp.ClosestFeasible({"G": np.concatenate(weights)}, hard="bounds")
    solution = qp.solve(qp.Problem(Q, q, G=G, h=h, h_lower=h_lower, lb=lb, ub=ub), recover=recover)

    succeeded = solution.status <= qp.Status.RECOVERED
    # The solver's own derivative already keeps to the bounds.
    change = solution.x + lax.stop_gradient(clip(solution.x, lb, ub) - solution.x)
    change = jnp.zeros(scene.structure.nv, qpos.dtype).at[dofs].set(jnp.where(succeeded, change, 0))
    share, least = _safe_share(*lax.stop_gradient((problem, qpos, change, distances.distance)))
    after = rigid.integrate(scene, qpos, change, share)

    is_lawful = (limits.rooms(problem, after) >= -_UNNOTICED.of(qpos)).all() & (least >= -_LEAST_LEEWAY)
    status = jnp.where(succeeded & ~is_lawful, qp.Status.RECOVERED, solution.status)
    errors = errors_of(list(task_rows(problem, rigid.kinematics(scene, after), after, targets)))
    return Step(after, share * change / problem.dt, status, errors)


def _safe_share(problem: Problem, qpos: Array, change: Array, before: Array) -> tuple[Array, Array]:
    """How much of a step to take, and the least distance then."""
    floors = problem.margins - jnp.maximum(problem.margins / 2, _LEAST_LEEWAY)
    floors = jnp.minimum(floors, before - _UNNOTICED.of(qpos))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share = state[0] / 2
        after = contact.clearance(problem.scene, rigid.integrate(problem.scene, qpos, change, share), problem.pairs)
        return share, (after.distance >= floors).all(), after.distance.min(initial=jnp.inf)

    start = jnp.asarray(2, qpos.dtype), jnp.array(False), jnp.zeros((), qpos.dtype)
    share, is_safe, least = lax.while_loop(lambda state: ~state[1] & (state[0] > 2**-_MOST_HALVINGS), halve, start)
    return jnp.where(is_safe, share, 0), jnp.where(is_safe, least, before.min(initial=jnp.inf))
