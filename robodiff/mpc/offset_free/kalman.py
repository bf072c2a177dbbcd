"""The steady-state Kalman filter of a plant together with its disturbances."""

import numpy as np
from scipy import linalg

# Of an error in the estimate, per tick. Less is the rounding of a mode that the filter never corrects.
_LEAST_DECAY = 1e-9
# A root's power must give back each entry to the first share of it, or to the second of the largest.
_ROOT_ACCURACY = 1e-6, 1e-9


class KalmanFilter:
    """For s' = A s + B [u; 1] + w and y = C s + v, where s is the state followed by the disturbances.

    Args:
        step: (nx, nx + nd + nu + 1), the matrix [A, B_d, B, c] of one step of the plan.
        C: (ny, nx + nd).
        process: (nx + nd, nx + nd), the covariance of w in one tick.
        measurement: (ny, ny), that of v.
        ticks: how many ticks make a step.
    """

    def __init__(
        self, step: np.ndarray, C: np.ndarray, process: np.ndarray, measurement: np.ndarray, ticks: int
    ) -> None:
        size = C.shape[1]
        whole = np.vstack([step, np.eye(step.shape[1])[len(step) :]])
        self._A, self._B, self._c = np.hsplit(_root(whole, ticks)[:size], [size, -1])
        self._C = C
        try:
            covariance = linalg.solve_discrete_are(self._A.T, C.T, process, measurement)
            self._gain = linalg.solve(C @ covariance @ C.T + measurement, C @ covariance, assume_a="pos").T
            slowest = abs(np.linalg.eigvals(self._A - self._A @ self._gain @ C)).max()
        except (linalg.LinAlgError, ValueError):
            slowest = np.inf
        if not slowest < 1 - _LEAST_DECAY:
            raise ValueError(
                "the Kalman filter has no steady state: give every measurement some noise, and let process_noise and "
                "disturbance_noise reach each integrator and each disturbance"
            )

    def predict(self, estimate: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The estimate one tick later."""
        return self._A @ estimate + self._B @ u + self._c[:, 0]

    def correct(self, estimate: np.ndarray, y: np.ndarray) -> np.ndarray:
        return estimate + self._gain @ (y - self._C @ estimate)


def _root(matrix: np.ndarray, order: int) -> np.ndarray:
    """The map of a part of a step, over which the input is held as it is over the whole."""
    if order == 1:
        return matrix
    root = linalg.fractional_matrix_power(matrix, 1 / order).real
    of_each, of_largest = _ROOT_ACCURACY
    if not np.allclose(np.linalg.matrix_power(root, order), matrix, of_each, of_largest * abs(matrix).max()):
        raise ValueError(
            f"A cannot be split into {order} ticks, because it is not sampled from a continuous-time model"
        )
    return root
