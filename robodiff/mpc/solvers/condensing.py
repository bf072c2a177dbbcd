"""Eliminates the states from a control problem, about the plan that would be best without limits. NumPy or JAX.

With the gains K_t of the Riccati recursion, put u_t = K_t z_t + W_t v_t, where W_t whitens the input's Hessian. The
cost is then |v|^2 / 2 plus a constant, so v = 0 whenever no limit is in the way, and v_t = 0 after the last step at
which one is. The feedback also keeps the matrices bounded for an unstable plant, whose open-loop responses would
swamp them.
"""

from types import ModuleType

import numpy as np

from robodiff._common.arrays import Array
from robodiff.mpc.solvers.layout import Layout
from robodiff.mpc.solvers.riccati import Feedback, scan_stages
from robodiff.mpc.solvers.stages import Stages

# The response of every entry of a plan to every input is a dense matrix, and one of this size takes 8 GB.
_MOST_RESPONSES = 10**9


class CondensingError(ValueError):
    """The horizon is too long to condense, for the plant's size or for its instability."""


def check_size(layout: Layout) -> None:
    responses = layout.size * layout.inputs[~layout.is_held].size
    if responses > _MOST_RESPONSES:
        raise CondensingError(
            f"a horizon of {layout.horizon:,} is too long to condense: its matrix would have {responses:,} entries, "
            f"and the limit is {_MOST_RESPONSES:,}; use a Controller with solver='stagewise'"
        )


def respond(stages: Stages, gain: Array, start: Array, inputs: Array, drift: Array, xp: ModuleType = np) -> Array:
    """(entries, k), the plans of k experiments under the feedback.

    Each has a z_0 in `start` (nz, k), and additions to the inputs (T, nu, k) and to the next states (T, nz, k).
    """

    def advance(state: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array]]:
        F, gain, added_input, added_state = stage
        variables = xp.vstack([state, gain @ state + added_input])
        return F @ variables + added_state, (variables,)

    last, (variables,) = scan_stages(advance, start, (stages.F, gain, inputs, drift), xp)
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


def hessian_product(stages: Stages, entries: Array, xp: ModuleType = np) -> Array:
    """(variables, k), the cost's Hessian times the variables in each column of entries."""
    horizon, nz, ny = stages.F.shape
    running, last = entries[: horizon * ny].reshape(horizon, ny, -1), entries[horizon * ny : horizon * ny + nz]
    return xp.vstack([_flatten(stages.H @ running), stages.H_terminal @ last])


def _flatten(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])
