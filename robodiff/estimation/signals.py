"""What a log says before any simulation: how noisy it is, and roughly where things were and how fast they went."""

import functools

import jax
import numpy as np

from robodiff import rigid
from robodiff.estimation.chunks import in_chunks
from robodiff.estimation.logs import Log

# m or rad. No model is better than this, however clean the log.
LEAST_NOISE = 1e-5

_DEVIATIONS_PER_MEDIAN = 1.4826  # of a Gaussian's size
_RIDGE = 1e-12  # keeps a polynomial's fit solvable when few samples have weight
_CHUNK = 1024
_differences = jax.jit(jax.vmap(rigid.difference, (None, 0, 0)))
_moves = jax.jit(jax.vmap(lambda scene, qpos, change: rigid.integrate(scene, qpos, change, 1.0), (None, 0, 0)))


def unrolled(scene: rigid.Model, qpos: np.ndarray) -> np.ndarray:
    """(N, nv), the sum of the changes since the first sample, which is as smooth as the motion."""
    changes = in_chunks(functools.partial(_differences, scene), _CHUNK, qpos[:-1], qpos[1:])
    return np.cumsum(np.vstack([0 * changes[:1], changes]), axis=0)


def moved(scene: rigid.Model, qpos: np.ndarray, changes: np.ndarray) -> np.ndarray:
    return in_chunks(functools.partial(_moves, scene), _CHUNK, qpos, changes)


def noise_of(logs: list[Log], tracks: list[np.ndarray]) -> np.ndarray:
    """(nv,), the standard deviation that third differences show. Their median ignores impacts and outliers."""
    roughness = []
    for log, track in zip(logs, tracks, strict=True):
        fours = np.arange(len(track) - 3)[:, None] + np.arange(4)
        weights = 1 / np.prod(log.time[fours][:, :, None] - log.time[fours][:, None] + np.eye(4), axis=2)
        roughness.append(
            np.einsum("nk,nkj->nj", weights / np.linalg.norm(weights, axis=1, keepdims=True), track[fours])
        )
    return np.maximum(robust_size(np.concatenate(roughness), 0), LEAST_NOISE)


def robust_size(values: np.ndarray, axis: int) -> np.ndarray:
    """The standard deviation of Gaussian values about zero, from their median size. NaN marks what to leave out."""
    return _DEVIATIONS_PER_MEDIAN * np.nanmedian(abs(values), axis=axis)


def trust(residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The weights of Cauchy's loss, from one for a residual well within the scale down to zero."""
    return 1 / (1 + (residuals / (3 * scale)) ** 2)


def fit_polynomials(
    times: np.ndarray, values: np.ndarray, noise: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Robust fits to values (W, N, nv) at times (W, N), NaN where there is none.

    Returns the coefficients (W, nv, degree + 1), lowest power first, and the residuals.
    """
    present, span = ~np.isnan(times)[..., None], np.nanmax(abs(times), axis=1)[:, None, None]
    powers, known = (np.nan_to_num(times)[..., None] / span) ** np.arange(degree + 1), np.where(present, values, 0)
    residuals = np.where(
        present, values - np.nanmedian(np.where(present, values, np.nan), axis=1, keepdims=True), np.nan
    )
    for _ in range(6):
        weights = np.nan_to_num(trust(residuals, np.maximum(robust_size(residuals, 1), noise)[:, None]))
        weighted = weights.mT[:, :, None] * powers.mT[:, None]
        coefficients = np.linalg.solve(
            weighted @ powers[:, None] + _RIDGE * np.eye(degree + 1), weighted @ known.mT[..., None]
        )[..., 0]
        residuals = np.where(present, known - powers @ coefficients.mT, np.nan)
    return coefficients / span ** np.arange(degree + 1), residuals
