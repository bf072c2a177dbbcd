"""A walking humanoid as a cart on a table (Kajita et al., "Biped Walking Pattern Generation by using Preview Control
of Zero-Moment Point"), with its ZMP kept under its feet as in Wieber, "Trajectory Free Linear Model Predictive Control
for Stable Walking in the Presence of Strong Perturbations".

The two horizontal axes do not interact, so a problem is for one of them. Time is counted in steps of TIME_STEP.
"""

from typing import NamedTuple

import numpy as np

from robodiff import mpc

TIME_STEP = 0.1  # s
HORIZON = 16
HEIGHT = 0.8  # m, of the centre of mass
ZMP = np.array([1.0, 0.0, -HEIGHT / 9.81])  # times the state
FOOT = np.array([0.11, 0.06])  # m, half of the sole's length and width
MARGIN = 0.03  # m, that a plan keeps from the edge of the support
_RESERVE = 0.022  # m, that its later steps keep besides
STANCE = 0.1  # m, from the middle to each foot
STANDING, SINGLE_SUPPORT = 8, 7  # steps: before the walk, and on one foot. Between feet, one step is on both.


class Feet(NamedTuple):
    """The left and then the right foot."""

    centres: np.ndarray  # (..., 2, 2), forward and to the left, in m
    swing: np.ndarray  # (..., 2), from 0 to 1 through a swing, and 0 on the ground

    def support(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinate (m) of the soles that are on the ground."""
        standing = np.where(self.swing == 0, self.centres[..., axis], np.nan)
        return np.nanmin(standing, axis=-1) - FOOT[axis], np.nanmax(standing, axis=-1) + FOOT[axis]


def feet(steps: np.ndarray, stride: float = 0.0) -> Feet:
    """Where the feet are at times that need not be whole. Each lands `stride` (m) ahead of the other."""
    count, phase = np.divmod(np.maximum(np.asarray(steps) - STANDING, 0)[..., None], SINGLE_SUPPORT + 1)
    moving = count % 2 == np.arange(2)
    swing = moving * phase / (SINGLE_SUPPORT + 1)
    start, travel = np.maximum(count - moving, 0), np.minimum(count + 1, 2)
    forward = stride * (start + travel * np.sin(np.pi / 2 * swing) ** 2)
    return Feet(np.stack([forward, np.broadcast_to([STANCE, -STANCE], forward.shape)], axis=-1), swing)


def problem() -> mpc.Problem:
    """The state is the position, velocity and acceleration of the centre of mass, and the input its jerk, in SI units.

    The one row is the ZMP. Its limits are those of standing: update them with `limits` at each step. They tighten after
    the second step, which leaves the first ones room to catch a push in either direction.
    """
    A, B = mpc.discretize(np.eye(3, k=1), [0, 0, 1], TIME_STEP)
    reach, reserve = STANCE + FOOT[1] - MARGIN, np.interp(np.arange(HORIZON), [1, 3], [0, _RESERVE])
    rows = {"C": ZMP, "e": reach, "e_min": -reach, "row_names": ["zmp"], "tightening": {"zmp": reserve}}
    return mpc.Problem(A, B, [1.0, 0.1, 0.0], 1e-3, HORIZON, 1.0, **rows)


def limits(now: int, axis: int = 1, stride: float = 0.0) -> dict[str, np.ndarray]:
    """The ZMP's limits over the horizon that starts at step `now`, as arguments of `Controller.update`."""
    low, high = feet(now + np.arange(HORIZON), stride).support(axis)
    return {"e_min": low + MARGIN, "e": high - MARGIN}
