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
from robodiff.estimation.windows import Simulator, Windows

_SPEED_DOUBT = 0.3  # m/s or rad/s, how far one step may well move a start's velocity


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
    # Where one coordinate is far off, the others cannot be trusted to their noise either.
    scale = (noise * np.maximum(excess, 0.3 * excess.max(axis=1, keepdims=True)))[:, None]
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
        return np.log(np.where(failed, 1.0, np.maximum(_spread(bent), noise))).sum()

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
    size, damping = offsets.shape[1], np.full(len(offsets), 1e-3)
    for iteration in range(iterations):
        residuals, jacobian = simulator.linearize(windows, offsets, values)
        weights = weights_of(residuals, noise)
        columns = np.concatenate([jacobian, np.nan_to_num(residuals)[..., None]], axis=-1).reshape(
            len(offsets), -1, size + len(values) + 1
        )
        normal = (columns * weights.reshape(len(offsets), -1, 1)).mT @ columns
        # A start that the samples do not pin down moves by no more than a few times their misfit.
        reach = 3 * (weights.max(axis=1) + 1e-6) ** -0.5 + 1e-4
        doubt = np.hstack([reach, _SPEED_DOUBT + 30 * reach])[..., None] ** -2 * np.eye(size)
        own, coupling = normal[:, :size, :size] + doubt, normal[:, :size, size:]
        follow = -np.linalg.solve(own, coupling)
        reduced = normal[:, size:, size:] + coupling.mT @ follow
        information, scores = reduced[:, :-1, :-1], reduced[:, :-1, -1]
        change, is_sound = _bounded_step(information.sum(axis=0), scores.sum(axis=0), bounds - values, values)
        # A start at a kink of the contact needs shorter steps than the others, so each has its own damping.
        mend = -np.linalg.solve(own * (1 + damping[:, None, None] * np.eye(size)), coupling[..., -1:])[..., 0]

        before = costs_of(residuals, weights)
        for share in (1, 0.25, 0):
            moved = np.clip(values + share * change, *bounds)
            tried = offsets + follow[..., :-1] @ (share * change) + np.array([1, 0.25, 0])[:, None, None] * mend
            after = np.array(
                [costs_of(simulator.run(windows, own_offsets, moved)[0], weights) for own_offsets in tried]
            )
            # One window that jumps across a kink must not veto the step of all the others.
            if np.minimum(after.min(axis=0), 2 * before + 10).sum() < before.sum():
                break
        best = after.argmin(axis=0)
        values, offsets = moved, tried[best, np.arange(len(best))]
        damping = np.clip(damping * np.array([0.3, 3, 10])[best], 1e-6, 10)
        report()
        # At a kink the step may be refused or swing for ever, and what is left of it then counts as an error.
        errors = standard_errors(information, scores, np.arange(len(scores)))
        size_of_step = abs(change) / np.maximum(0.2 * errors, 1e-3 * values)
        allowed = 15 if iteration >= 8 else 1 if share == 1 else 5
        if converged := bool(is_sound and iteration >= 3 and size_of_step.max() < allowed):
            break
    misfit = np.mean((weights.max(axis=1)[weights.any(axis=(1, 2))] * noise**2) ** -0.5) if weights.any() else np.inf
    return Iterate(values, offsets, information, scores, change, float(misfit), converged)


def standard_errors(information: np.ndarray, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(p,). The noise alone gives one figure. Leaving out each group of windows in turn gives another, which also shows
    where they disagree. Since that is unsure for a few groups, it counts only beyond what chance would make of it."""
    total = information.sum(axis=0)
    scale = np.sqrt(np.diagonal(total)) + 1e-100
    total = total / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    shares, pulls = (np.zeros((groups.max() + 1, *array.shape[1:])) for array in (information, scores))
    np.add.at(shares, groups, information / np.outer(scale, scale))
    np.add.at(pulls, groups, scores / scale)
    by_noise = np.diagonal(np.linalg.inv(total))
    pulls -= shares @ np.linalg.solve(total, pulls.sum(axis=0))
    by_groups = np.sum(np.linalg.solve(total - 0.99 * shares, pulls[..., None])[..., 0] ** 2, axis=0)
    leverage = np.diagonal(shares, axis1=1, axis2=2)
    count = leverage.sum(axis=0) ** 2 / (np.sum(leverage**2, axis=0) + 1e-100)
    by_chance = by_noise * (1 + 2 * np.sqrt(2 / np.maximum(count - 1, 0.1)))
    return np.sqrt(np.where(by_groups > by_chance, by_groups, by_noise)) / scale


def _spread(residuals: np.ndarray) -> np.ndarray:
    """(W, nv), like a standard deviation. A median would excuse a window that is at rest for half its time."""
    ranked, counts = np.sort(abs(residuals), axis=1), np.sum(~np.isnan(residuals), axis=1, keepdims=True)
    return np.take_along_axis(ranked, (0.85 * counts).astype(int), axis=1)[:, 0] / 1.44


def _bounded_step(
    hessian: np.ndarray, gradient: np.ndarray, room: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The step, and whether its QP was solved. If not, the step is zero."""
    # No parameter more than doubles or halves, unless it is nearly zero.
    scale = np.sqrt(np.diagonal(hessian)) + 1e-6
    low, high = (
        np.maximum(room[0], -values / 2 - np.minimum(1 / scale, 1e-3)),
        np.minimum(room[1], np.where(values > 0, values + 1e-3, np.inf)),
    )
    curvature = hessian / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    solution = qp.Workspace(qp.Problem(curvature, gradient / scale, lb=low * scale, ub=high * scale)).solve()
    is_solved = solution.status == qp.Status.SOLVED
    return solution.x / scale if is_solved else np.zeros_like(values), is_solved
