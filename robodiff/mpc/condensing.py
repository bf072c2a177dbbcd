"""Eliminates the states from a control problem, about the plan that would be best without limits. NumPy or JAX.

With the gains K_t of the Riccati recursion, put u_t = K_t z_t + W_t v_t, where W_t whitens the input's Hessian. The
cost is then |v|^2 / 2 plus a constant, so v = 0 whenever no limit is in the way, and v_t = 0 after the last step at
which one is. The feedback also keeps the matrices bounded for an unstable plant, whose open-loop responses would
swamp them.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from robodiff._common.arrays import Array, by_precision
from robodiff.mpc.layout import Layout
from robodiff.mpc.stages import Stages

# The response of every entry of a plan to every input is a dense matrix, and one of this size takes 8 GB.
_MOST_RESPONSES = 10**9


class CondensingError(ValueError):
    """The horizon is too long to condense, for the plant's size or for its instability."""


class Feedback(NamedTuple):
    gain: Array  # (T, nu, nz)
    whitening: Array  # (T, nu, nu)
    curvature: Array  # (T, nu), what the cost has in v: one, or zero for an input that costs nothing


def check_size(layout: Layout) -> None:
    responses = layout.size * layout.inputs[~layout.is_held].size
    if responses > _MOST_RESPONSES:
        raise CondensingError(
            f"a horizon of {layout.horizon:,} is too long to condense: its matrix would have {responses:,} entries, "
            f"and the limit is {_MOST_RESPONSES:,}; use a Controller with solver='stagewise'"
        )


def riccati(stages: Stages, xp: ModuleType = np) -> Feedback:
    nz = len(stages.H_terminal)

    def step_back(cost_to_go: Array, stage: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        F, H = stage
        hessian = H + F.T @ cost_to_go @ F
        # Scaling first keeps the rank decision apart from the units of the inputs.
        size = xp.sqrt(abs(xp.diagonal(hessian)[nz:]))
        size = xp.where(size == 0, 1, size)
        eigenvalues, axes = xp.linalg.eigh(xp.nan_to_num(hessian[nz:, nz:] / xp.outer(size, size)))
        curved = eigenvalues > by_precision(hessian, 1e-13, 1e-6)
        whitening = axes / size[:, None] / xp.sqrt(xp.where(curved, eigenvalues, 1))
        gain = -(whitening * curved) @ (whitening.T @ hessian[nz:, :nz])
        policy = xp.vstack([xp.eye(nz, dtype=F.dtype), gain])
        closed_loop = F @ policy
        return policy.T @ H @ policy + closed_loop.T @ cost_to_go @ closed_loop, (
            gain,
            whitening,
            curved.astype(F.dtype),
        )

    _, backwards = _scan(step_back, stages.H_terminal, (stages.F[::-1], stages.H[::-1]), xp)
    return Feedback(*(array[::-1] for array in backwards))


def respond(stages: Stages, gain: Array, start: Array, inputs: Array, drift: Array, xp: ModuleType = np) -> Array:
    """(entries, k), the plans of k experiments under the feedback.

    Each has a z_0 in `start` (nz, k), and additions to the inputs (T, nu, k) and to the next states (T, nz, k).
    """

    def advance(state: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
        F, gain, added_input, added_state = stage
        variables = xp.vstack([state, gain @ state + added_input])
        return F @ variables + added_state, (variables,)

    last, (variables,) = _scan(advance, start, (stages.F, gain, inputs, drift), xp)
    return xp.vstack([_flatten(variables), last, _flatten(stages.G @ variables), stages.G_terminal @ last])


def condense(stages: Stages, feedback: Feedback, is_held: np.ndarray, xp: ModuleType = np) -> Array:
    """(entries, k), the response to v. It has nu entries for each step that does not hold the input before."""
    horizon, nu, nz = feedback.gain.shape
    moves = np.flatnonzero(np.repeat(~is_held, nu))
    columns = (xp.arange(horizon * nu)[:, None] == moves).astype(stages.F.dtype)
    inputs = feedback.whitening @ columns.reshape(horizon, nu, -1)
    start, no_drift = xp.zeros((nz, len(moves)), stages.F.dtype), np.zeros((horizon, 1, 1), stages.F.dtype)
    return respond(stages, feedback.gain, start, inputs, no_drift, xp)


def coast(stages: Stages, gain: Array, start: Array, drift: Array, xp: ModuleType = np) -> Array:
    """`respond` with v = 0."""
    return respond(stages, gain, start, np.zeros((len(gain), 1, 1), stages.F.dtype), drift, xp)


def curve(stages: Stages, entries: Array, xp: ModuleType = np) -> Array:
    """(variables, k), the cost's Hessian times the variables in each column of entries."""
    horizon, nz, ny = stages.F.shape
    running, last = entries[: horizon * ny].reshape(horizon, ny, -1), entries[horizon * ny : horizon * ny + nz]
    return xp.vstack([_flatten(stages.H @ running), stages.H_terminal @ last])


def _flatten(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def _scan(step: Callable[..., Any], carry: Array, inputs: tuple[Array, ...], xp: ModuleType) -> tuple[Array, Any]:
    if xp is not np:
        return lax.scan(step, carry, inputs)
    outputs = []
    for stage in zip(*inputs, strict=True):
        carry, output = step(carry, stage)
        outputs.append(output)
    return carry, tuple(map(np.stack, zip(*outputs, strict=True)))
