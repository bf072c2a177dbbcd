"""Robust Gauss-Newton over the parameters and every window's start, in time that is linear in the windows.

The starts are eliminated window by window, which leaves a small bounded QP in the parameters. Each coordinate of each
window is weighted by how well it can be fitted, so an impact that the model gets wrong counts for little, and each
sample by Cauchy's loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robodiff import qp
from robodiff.estimation.signals import fit_polynomials, trust
from robodiff.estimation.uncertainty import standard_errors
from robodiff.estimation.windows import Simulator, Windows

# Where one coordinate is far off, the others count as off by this share of it.
_SHARED_EXCESS = 0.3
# Of a residual, what the scan's line cannot excuse. A joint that sticks is off by a line from one at a steady speed.
_UNEXCUSED_SHARE = 0.1
# A spread is this quantile of the residuals' sizes, over what that is for a standard normal.
_QUANTILE, _NORMAL_QUANTILE = 0.85, 1.44

# The prior on a step of a window's start. Its position may well move by so many times the misfit, and by a least amount
# (m or rad). Its velocity may move by that at a rate (1/s), and by a least speed (m/s or rad/s).
_MISFITS, _LEAST_MOVE, _RATE, _LEAST_SPEED = 3, 1e-4, 30, 0.3
_LEAST_WEIGHT = 1e-6  # so that a coordinate with no samples has a finite prior
# The lengths that a step tries, and what a start's damping is multiplied by after each has won.
_STEP_SHARES, _DAMPING_FACTORS = np.array([1, 0.25, 0]), np.array([0.3, 3, 10])
_FIRST_DAMPING, _DAMPING_RANGE = 1e-3, (1e-6, 10)
# One window that jumps across a kink must not veto the step of all the others. It counts for twice its cost and this.
_JUMP_ALLOWANCE = 10

# A step is measured in the larger of these shares: of the standard error, and of the value.
_ERROR_SHARE, _VALUE_SHARE = 0.2, 1e-3
# The fit ends at a step below one. At a kink the step may be refused or swing for ever, so a cut step may be longer,
# and a late one longer still. What is left of it then counts as an error.
_CUT_STEP, _LATE_STEP, _FEWEST_ITERATIONS, _LATE_ITERATION = 5, 15, 3, 8
_FIRST_GROWTH = 1e-3  # that a parameter may have from nearly zero
_LEAST_SCALE, _RIDGE = 1e-6, 1e-9  # that keep the step's QP definite for a parameter with no effect


class Iterate(NamedTuple):
    values: np.ndarray  # (p,)
    offsets: np.ndarray  # (W, 2 nv)
    information: np.ndarray  # (W, p, p), each window's curvature in the values, with its start free
    scores: np.ndarray  # (W, p), and its gradient
    unsettled: np.ndarray  # (p,), the last step that was asked for
    misfit: float  # the typical residual, over the noise
    converged: bool


def weights_of(residuals: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Inverse variances, (W, N, nv), and zero where there is no residual."""
    excess = np.maximum(_spread(residuals) / noise, 1)
    scale = (noise * np.maximum(excess, _SHARED_EXCESS * excess.max(axis=1, keepdims=True)))[:, None]
    return np.nan_to_num(trust(residuals, scale) / scale**2)


def costs_of(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(W,), infinite for a window that has weight and failed."""
    return np.nan_to_num(np.where(weights > 0, weights * residuals**2, 0).sum(axis=(1, 2)), nan=np.inf, posinf=np.inf)


def scan(
    simulator: Simulator, windows: Windows, noise: np.ndarray, values: np.ndarray, grids: list[np.ndarray]
) -> np.ndarray:
    """Tries each parameter on a grid. Too much friction stops all motion, and then no gradient leads away from it."""

    def misfit(values: np.ndarray) -> float:
        residuals, _ = simulator.run(windows, np.zeros((len(windows.qvel), 2 * len(noise))), values)
        # A line through the residuals stands in for a better start.
        _, bent = fit_polynomials(windows.times, np.nan_to_num(residuals), noise, 1)
        failed = np.isnan(residuals).all(axis=1)
        spread = np.maximum(_spread(bent), _UNEXCUSED_SHARE * _spread(residuals))
        return np.log(np.where(failed, 1.0, np.maximum(spread, noise))).sum()

    for _ in range(1 + (len(grids) > 1)):
        for index, grid in enumerate(grids):
            values = min(
                (np.where(np.arange(len(values)) == index, value, values) for value in (values[index], *grid)),
                key=misfit,
            )
    return values


def gauss_newton(
    simulator: Simulator,
    windows: Windows,
    noise: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    bounds: np.ndarray,
    iterations: int,
    report: Callable[[], object] = lambda: None,
) -> Iterate:
    """`bounds` are (2, p). Where they are equal, a parameter stays as it is."""
    size, damping = offsets.shape[1], np.full(len(offsets), _FIRST_DAMPING)
    for iteration in range(iterations):
        residuals, jacobian = simulator.linearize(windows, offsets, values)
        weights = weights_of(residuals, noise)
        columns = np.concatenate([jacobian, np.nan_to_num(residuals)[..., None]], axis=-1).reshape(
            len(offsets), -1, size + len(values) + 1
        )
        normal = (columns * weights.reshape(len(offsets), -1, 1)).mT @ columns
        # A start that the samples do not pin down moves by no more than a few times their misfit.
        reach = _MISFITS * (weights.max(axis=1) + _LEAST_WEIGHT) ** -0.5 + _LEAST_MOVE
        prior = np.hstack([reach, _LEAST_SPEED + _RATE * reach])[..., None] ** -2 * np.eye(size)
        # The Schur complement on the starts leaves the parameters' normal equations.
        own, coupling = normal[:, :size, :size] + prior, normal[:, :size, size:]
        follow = -np.linalg.solve(own, coupling)
        reduced = normal[:, size:, size:] + coupling.mT @ follow
        information, scores = reduced[:, :-1, :-1], reduced[:, :-1, -1]
        change, is_sound = _bounded_step(information.sum(axis=0), scores.sum(axis=0), bounds - values, values)
        # A start at a kink of the contact needs shorter steps than the others, so each has its own damping.
        mend = -np.linalg.solve(own * (1 + damping[:, None, None] * np.eye(size)), coupling[..., -1:])[..., 0]

        before = costs_of(residuals, weights)
        for share in _STEP_SHARES:
            moved = np.clip(values + share * change, *bounds)
            tried = offsets + follow[..., :-1] @ (share * change) + _STEP_SHARES[:, None, None] * mend
            after = np.array(
                [costs_of(simulator.run(windows, own_offsets, moved)[0], weights) for own_offsets in tried]
            )
            if np.minimum(after.min(axis=0), 2 * before + _JUMP_ALLOWANCE).sum() < before.sum():
                break
        best = after.argmin(axis=0)
        values, offsets = moved, tried[best, np.arange(len(best))]
        damping = np.clip(damping * _DAMPING_FACTORS[best], *_DAMPING_RANGE)
        report()
        errors = standard_errors(information, scores, np.arange(len(scores)))
        size_of_step = abs(change) / np.maximum(_ERROR_SHARE * errors, _VALUE_SHARE * values)
        allowed = _LATE_STEP if iteration >= _LATE_ITERATION else 1 if share == 1 else _CUT_STEP
        if converged := bool(is_sound and iteration >= _FEWEST_ITERATIONS and size_of_step.max() < allowed):
            break
    misfit = np.mean((weights.max(axis=1)[weights.any(axis=(1, 2))] * noise**2) ** -0.5) if weights.any() else np.inf
    return Iterate(values, offsets, information, scores, change, float(misfit), converged)


def _spread(residuals: np.ndarray) -> np.ndarray:
    """(W, nv), like a standard deviation. A median would excuse a window that is at rest for half its time."""
    ranked, counts = np.sort(abs(residuals), axis=1), np.sum(~np.isnan(residuals), axis=1, keepdims=True)
    return np.take_along_axis(ranked, (_QUANTILE * counts).astype(int), axis=1)[:, 0] / _NORMAL_QUANTILE


def _bounded_step(
    hessian: np.ndarray, gradient: np.ndarray, room: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The step, and whether its QP was solved. If not, the step is zero."""
    # No parameter more than doubles or halves, unless it is nearly zero.
    scale = np.sqrt(np.diagonal(hessian)) + _LEAST_SCALE
    low, high = (
        np.maximum(room[0], -values / 2 - np.minimum(1 / scale, _FIRST_GROWTH)),
        np.minimum(room[1], np.where(values > 0, values + _FIRST_GROWTH, np.inf)),
    )
    curvature = hessian / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
    solution = qp.Workspace(qp.Problem(curvature, gradient / scale, lb=low * scale, ub=high * scale)).solve()
    is_solved = bool(solution.status == qp.Status.SOLVED)
    return solution.x / scale if is_solved else np.zeros_like(values), is_solved
