"""A control problem in the one form that every solver takes, in NumPy or JAX. layout.py orders its variables y.

minimise y'blockdiag(H)y / 2 + g'y  with  z_0 given,  z_{t+1} = F_t [z_t; u_t] + c_t  and  lower <= entries <= upper.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np

from robodiff.arrays import Array
from robodiff.mpc.arrays import at_step, put
from robodiff.mpc.layout import Layout, layout_of
from robodiff.mpc.problem import LIMITS, Problem


class Stages(NamedTuple):
    """The matrices. A step's rows are G_t [z_t; u_t]."""

    F: Array  # (T, nz, ny)
    H: Array  # (T, ny, ny)
    H_terminal: Array  # (nz, nz)
    G: Array  # (T, m, ny)
    G_terminal: Array  # (k, nz)


class Vectors(NamedTuple):
    """What can change without a new factorization."""

    c: Array  # (T, nz)
    lower: Array  # per entry
    upper: Array


def make_stages(problem: Problem, weights: Array, xp: ModuleType = np) -> Stages:
    """`weights` are the `tracking_weights`."""
    layout = layout_of(problem)
    state, last_input, control = _selectors(layout)
    nx, nz, change = layout.nx, layout.nz, control - last_input if layout.nz > layout.nx else control[:0]

    def over_steps(*blocks: Array) -> Array:
        return xp.concatenate([xp.broadcast_to(block, (layout.horizon, *block.shape[-2:])) for block in blocks], axis=1)

    rate_weight = 0 if problem.R_rate is None else 2 * change.T @ problem.R_rate @ change
    return Stages(
        F=over_steps(problem.A @ state + problem.B @ control, control[: nz - nx]),
        H=weights[:-1] + rate_weight,
        H_terminal=weights[-1, :nz, :nz],
        G=over_steps(problem.C @ state + problem.D @ control, change[: layout.rates.shape[1]]),
        G_terminal=problem.C_terminal @ state[:, :nz],
    )


def make_vectors(problem: Problem, xp: ModuleType = np) -> Vectors:
    layout = layout_of(problem)
    lower, upper = (
        layout.fill(absent, [(getattr(layout, kind), getattr(problem, LIMITS[kind][side])) for kind in LIMITS], xp)
        for side, absent in enumerate((-np.inf, np.inf))
    )
    drift = problem.c if layout.nz == layout.nx else problem.c @ np.eye(layout.nx, layout.nz)
    return Vectors(drift + xp.zeros((layout.horizon, layout.nz)), lower, upper)


def tracking_weights(problem: Problem, xp: ModuleType = np) -> Array:
    """(T + 1, ny, ny), the Hessian of the terms that are about a reference."""
    layout = layout_of(problem)
    state, _, control = _selectors(layout)
    # The weight of the given state only adds a constant, and keeps the Hessian definite.
    Q = problem.Q if problem.Q.ndim == 2 else xp.concatenate([problem.Q[:1], problem.Q[:-1]])
    running = state.T @ Q @ state + control.T @ problem.R @ control
    weighted = np.eye(len(problem.Q_terminal), layout.ny)
    terminal = weighted.T @ problem.Q_terminal @ weighted
    return 2 * xp.concatenate([xp.broadcast_to(running, (layout.horizon, layout.ny, layout.ny)), terminal[None]])


def linear_cost(layout: Layout, weights: Array, x_ref: Array | None, u_ref: Array | None, xp: ModuleType = np) -> Array:
    """g, from the `tracking_weights` and the references."""
    nx, nz, opposite = layout.nx, layout.nz, xp.zeros((layout.horizon + 1, layout.ny))
    parts = (np.s_[1:, :nx], x_ref), (np.s_[:-1, nz:], u_ref), (np.s_[1:, nx:nz], u_ref if nz > nx else None)
    for where, values in parts:
        if values is not None:
            opposite = put(opposite, where, -values)
    return (weights @ opposite[..., None]).ravel()[: layout.variables]


def first_stage(problem: Problem, x: Array, u_past: Array, xp: ModuleType = np) -> Array:
    """z_0: the state once the inputs that are on their way have acted, and the last of those if rates count."""
    A, B, c = at_step(problem.A, 2, 0), at_step(problem.B, 2, 0), at_step(problem.c, 1, 0)
    for step in range(problem.delay):
        x = A @ x + B @ u_past[step] + c
    return xp.concatenate([x, u_past[-1]]) if layout_of(problem).nz > len(x) else x


@functools.lru_cache(maxsize=32)
def _selectors(layout: Layout) -> list[np.ndarray]:
    """The matrices that pick the state, the last input and the input from a stage's variables."""
    return np.vsplit(np.eye(layout.ny), [layout.nx, layout.nz])
