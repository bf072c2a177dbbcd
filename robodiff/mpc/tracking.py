"""The terms of the cost that are about a reference, in NumPy or JAX."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from robodiff._common.arrays import Array
from robodiff.mpc.checks import a_step_earlier, as_vectors, at_step, put
from robodiff.mpc.lqr import lqr_slope
from robodiff.mpc.problem import Problem
from robodiff.mpc.solvers.layout import layout_of

_RANK_ROUNDINGS = 100  # machine epsilons, below which a weight's eigenvalue is zero


class References(NamedTuple):
    """Each is None, one vector, or one per step."""

    x: Array | None = None
    u: Array | None = None
    y: Array | None = None


class Tracking(NamedTuple):
    """What depends on the problem's matrices alone."""

    weights: Array  # (T + 1, ny, ny), the Hessian of these terms in each stage's variables
    from_outputs: Array | None  # from a change of y_ref to the change of x_ref that has the same effect
    tail_slope: Array | None  # the `lqr_slope`, if the terminal cost is "lqr"


def check_references(problem: Problem, x_ref: Array | None, u_ref: Array | None, y_ref: Array | None) -> References:
    (nx, nu), steps = problem.B.shape[-2:], problem.horizon
    if y_ref is not None:
        if problem.C_output is None:
            raise ValueError("y_ref would have no effect, because the problem has no C_output and Q_output")
        y_ref = as_vectors("y_ref", y_ref, problem.C_output.shape[-2], steps)
    return References(
        None if x_ref is None else as_vectors("x_ref", x_ref, nx, steps),
        None if u_ref is None else as_vectors("u_ref", u_ref, nu, steps),
        y_ref,
    )


def make_tracking(problem: Problem, xp: ModuleType = np) -> Tracking:
    layout, Q = layout_of(problem), problem._state_weight
    state, _, control, _ = layout.selectors
    # The weight of the given state only adds a constant, and keeps the Hessian definite.
    running = state.T @ a_step_earlier(Q, xp) @ state + control.mT @ problem.R @ control
    if problem.S is not None:
        cross = state.T @ problem.S @ control
        running = running + cross + cross.mT
    weighted = np.eye(len(problem.Q_terminal), layout.ny)
    terminal = weighted.T @ problem.Q_terminal @ weighted
    weights = 2 * xp.concatenate([xp.broadcast_to(running, (layout.horizon, layout.ny, layout.ny)), terminal[None]])

    from_outputs = None
    if problem.C_output is not None:
        # Completing the square: (Q + C'Q_y C) dx_ref = C'Q_y dy_ref. Scaling keeps the rank apart from the units.
        diagonal = xp.diagonal(Q, axis1=-2, axis2=-1)[..., None]
        size = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
        inverse = xp.linalg.pinv(Q / size / size.mT, rtol=_RANK_ROUNDINGS * xp.finfo(Q.dtype).eps, hermitian=True)
        from_outputs = inverse / size / size.mT @ problem.C_output.mT @ problem.Q_output
    is_lqr = problem._terminal_rule == "lqr"
    return Tracking(weights, from_outputs, lqr_slope(problem._last_stage(), problem.Q_terminal, xp) if is_lqr else None)


def linear_cost(
    problem: Problem, tracking: Tracking, references: References, xp: ModuleType = np, origin: Array = None
) -> Array:
    """(variables,), the g of stages.py. With an `origin`, (nx,), it is for states that count from there."""
    layout, (x_ref, u_ref, y_ref) = layout_of(problem), references
    nx, nz, opposite = layout.nx, layout.nz, xp.zeros((layout.horizon + 1, layout.ny))
    if x_ref is None and (y_ref is not None or origin is not None):
        x_ref = xp.zeros(nx)
    if y_ref is not None:
        x_ref = x_ref + _times(tracking.from_outputs, y_ref - _times(problem.C_output, x_ref))
    if x_ref is not None:
        away = -x_ref if origin is None else origin - x_ref
        opposite = put(put(opposite, np.s_[1:, :nx], away), np.s_[0, :nx], at_step(away, 1, 0))
    if u_ref is not None:
        opposite = put(opposite, np.s_[:-1, nz:], -u_ref)
        if nz > nx:
            # A held input is the stage's last one, and so is the input that the terminal cost weighs.
            opposite = put(put(opposite, np.s_[:-1, nx:nz], -u_ref), np.s_[-1, nx:nz], -at_step(u_ref, 1, -1))
    cost = (tracking.weights @ opposite[..., None]).ravel()[: layout.variables]
    if tracking.tail_slope is None:
        return cost
    slope = 2 * tracking.tail_slope @ _tail_drift(problem, x_ref, u_ref, xp)
    last = np.s_[layout.variables - nz : layout.variables - nz + len(slope)]
    return put(cost, last, cost[last] + slope)


def _tail_drift(problem: Problem, x_ref: Array | None, u_ref: Array | None, xp: ModuleType) -> Array:
    """(nx,), by how much the model misses the references in each step beyond the horizon.

    A reference that varies may stop at its last value, or go on as in its last step. The tail takes the mixture of the
    two that the model follows best, so that neither a ramp nor a step in the reference leaves an error.
    """
    A, drift = at_step(problem.A, 2, -1), at_step(problem.c, 1, -1)
    if u_ref is not None:
        drift = drift + at_step(problem.B, 2, -1) @ at_step(u_ref, 1, -1)
    if x_ref is None:
        return drift
    drift = drift + (A - np.eye(len(A))) @ at_step(x_ref, 1, -1)
    if x_ref.ndim == 1 or len(x_ref) == 1:
        return drift
    motion = A @ (x_ref[-1] - x_ref[-2])
    weighted = problem.Q_terminal[: len(A), : len(A)] @ motion
    square = weighted @ motion
    return drift - xp.clip(weighted @ drift / xp.where(square > 0, square, 1), 0, 1) * motion


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
