"""The standard errors of a fit, from each window's information and score."""

import numpy as np

# Floors, so that a parameter with no information gets a huge error and not a division by zero.
_TINY, _RIDGE = 1e-100, 1e-12
# A group is left out all but for a trace, or one that holds all the information would leave a singular system.
_LEFT_OUT = 0.99
_LEAST_FREEDOM = 0.1  # degrees of it, for a single group


def standard_errors(information: np.ndarray, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(p,), from the windows' information (W, p, p), their scores (W, p) and the group that each belongs to.

    The noise alone gives one figure. A jackknife over the groups gives another, which also shows where they disagree.
    Since that is unsure for a few groups, it counts only beyond two standard deviations of what chance would make it.
    """
    total = information.sum(axis=0)
    scale = np.sqrt(np.diagonal(total)) + _TINY
    total = total / np.outer(scale, scale) + _RIDGE * np.eye(len(scale))
    shares, gradients = (np.zeros((groups.max() + 1, *array.shape[1:])) for array in (information, scores))
    np.add.at(shares, groups, information / np.outer(scale, scale))
    np.add.at(gradients, groups, scores / scale)
    by_noise = np.diagonal(np.linalg.inv(total))
    gradients -= shares @ np.linalg.solve(total, gradients.sum(axis=0))
    by_groups = np.sum(np.linalg.solve(total - _LEFT_OUT * shares, gradients[..., None])[..., 0] ** 2, axis=0)
    leverage = np.diagonal(shares, axis1=1, axis2=2)
    count = leverage.sum(axis=0) ** 2 / (np.sum(leverage**2, axis=0) + _TINY)
    by_chance = by_noise * (1 + 2 * np.sqrt(2 / np.maximum(count - 1, _LEAST_FREEDOM)))
    return np.sqrt(np.where(by_groups > by_chance, by_groups, by_noise)) / scale
