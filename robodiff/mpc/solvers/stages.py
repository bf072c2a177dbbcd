"""A control problem in the one form that every solver takes, in NumPy or JAX. layout.py orders its variables y.

minimise y'blockdiag(H)y / 2 + g'y  with  z_0 given,  z_{t+1} = F_t [z_t; u_t] + c_t  and  lower <= entries <= upper.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from robodiff._common.arrays import Array
from robodiff.mpc.checks import at_step
from robodiff.mpc.problem import LIMITS, Problem
from robodiff.mpc.solvers.layout import layout_of
from robodiff.mpc.tightening import tighten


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
    """`weights` are those of `Tracking`."""
    layout = layout_of(problem)
    state, last_input, control, idle = layout.selectors
    nx, nz, change = layout.nx, layout.nz, control - last_input if layout.nz > layout.nx else control[:0]

    def over_steps(*blocks: Array) -> Array:
        return xp.concatenate([xp.broadcast_to(block, (layout.horizon, *block.shape[-2:])) for block in blocks], axis=1)

    H = weights[:-1] + (0 if problem.R_rate is None else 2 * change.mT @ problem.R_rate @ change)
    if layout.has_blocks:
        # Any weight keeps an idle input at zero. One like the others' keeps the problem well scaled.
        H = H + idle.mT @ idle * xp.max(H)
    return Stages(
        F=over_steps(problem.A @ state + problem.B @ control, control[..., : nz - nx, :]),
        H=H,
        H_terminal=weights[-1, :nz, :nz],
        G=over_steps(problem.C @ state + problem.D @ control, change[..., : layout.rates.shape[1], :]),
        G_terminal=problem.C_terminal @ state[:, :nz],
    )


def make_vectors(problem: Problem, xp: ModuleType = np) -> Vectors:
    layout = layout_of(problem)
    limits = {kind: (getattr(problem, low), getattr(problem, high)) for kind, (low, high) in LIMITS.items()}
    if problem.tightening is not None:
        for kind, amount in zip(("states", "rows"), xp.hsplit(problem.tightening, [layout.nx]), strict=True):
            if amount.size:
                limits[kind] = tighten(*limits[kind], amount, xp)
    if problem.blocks is not None:
        low, high = limits["inputs"]
        limits["inputs"] = -_least_in_block(-low, problem.blocks, xp), _least_in_block(high, problem.blocks, xp)
    lower, upper = (
        layout.fill(absent, [(getattr(layout, kind), pair[side]) for kind, pair in limits.items()], xp)
        for side, absent in enumerate((-np.inf, np.inf))
    )
    drift = problem.c if layout.nz == layout.nx else problem.c @ np.eye(layout.nx, layout.nz)
    return Vectors(drift + xp.zeros((layout.horizon, layout.nz)), lower, upper)


def first_stage(problem: Problem, x: Array, u_past: Array, xp: ModuleType = np) -> Array:
    """z_0: the state once the inputs that are on their way have acted, and the last of those if rates count."""
    A, B, c = at_step(problem.A, 2, 0), at_step(problem.B, 2, 0), at_step(problem.c, 1, 0)
    for step in range(problem.delay):
        x = A @ x + B @ u_past[step] + c
    layout = layout_of(problem)
    return x if layout.nz == layout.nx else xp.concatenate([x, u_past[-1] if len(u_past) else xp.zeros(layout.nu)])


def _least_in_block(limit: Array, blocks: tuple[int, ...], xp: ModuleType) -> Array:
    """A held input must keep the limits of every step in its block."""
    if limit.ndim == 1:
        return limit
    least = xp.stack([part.min(axis=0) for part in xp.split(limit, np.cumsum(blocks[:-1]))])
    return least[np.repeat(np.arange(len(blocks)), blocks)]
