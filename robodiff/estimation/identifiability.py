"""What the logs can tell of a parameter, and how well the fit predicts what it has not seen."""

import numpy as np

from robodiff import rigid
from robodiff._common.joint_layout import FREE, SLIDE
from robodiff.estimation.gauss_newton import Iterate, costs_of, gauss_newton, weights_of
from robodiff.estimation.results import Prediction
from robodiff.estimation.windows import Simulator, Windows

# A window speaks against a value only if the misfit grows by far more than noise could make it, and the motion
# changes by more than the creep and the slack that rigid contact leaves out (m or rad).
_CLEAR_MISFIT, _CLEAR_MOTION = 100.0, 1e-3
_MOST_BISECTIONS, _BOUND_ACCURACY = 40, 1e-3  # a bound is shown to three digits


class MisfitTest:
    """Windows as they were fitted, to which other values can be put."""

    def __init__(
        self, simulator: Simulator, windows: Windows, offsets: np.ndarray, values: np.ndarray, noise: np.ndarray
    ) -> None:
        self._run = lambda values: simulator.run(windows, offsets, values)[0]
        self._values, self._residuals = values, self._run(values)
        self._weights = weights_of(self._residuals, noise)

    def refute(self, index: int, value: float) -> bool:
        """Whether any window clearly speaks against one parameter having this value."""
        residuals = self._run(np.where(np.arange(len(self._values)) == index, value, self._values))
        worse = costs_of(residuals, self._weights) - costs_of(self._residuals, self._weights) > _CLEAR_MISFIT
        return bool(np.any(worse & (np.nan_to_num(abs(residuals - self._residuals)).max(axis=(1, 2)) > _CLEAR_MOTION)))

    def least_value(self, index: int, low: float) -> float:
        """The bound below which some window would have slipped."""
        high = self._values[index]
        if not self.refute(index, low):
            return low
        for _ in range(_MOST_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.refute(index, middle) else (low, middle)
            if high - low < _BOUND_ACCURACY * high:
                break
        return low


def predict_left_out(
    simulator: Simulator, windows: Windows, noise: np.ndarray, fit: Iterate, bounds: np.ndarray
) -> Prediction | None:
    """Fits again without every fifth window, finds their starts from their first halves, and predicts the second."""
    left_out = np.arange(len(windows.log)) % 5 == 1
    if not left_out.any():
        return None
    values = gauss_newton(
        simulator, windows.take(~left_out), noise, fit.values, fit.offsets[~left_out], bounds, 2
    ).values
    unseen = windows.take(left_out)
    is_late = unseen.times > np.nanmax(unseen.times, axis=1, keepdims=True) / 2
    early = unseen._replace(times=np.where(is_late, np.nan, unseen.times))
    offsets = gauss_newton(
        simulator, early, noise, values, 0 * fit.offsets[left_out], np.array([values, values]), 4
    ).offsets
    errors = np.where(is_late[..., None], simulator.run(unseen, offsets, values)[0], np.nan)
    errors = errors[~np.isnan(errors).all(axis=(1, 2))]

    def typical(dofs: np.ndarray) -> float | None:
        if not (dofs.any() and len(errors)):
            return None
        return float(np.median(np.sqrt(np.nanmean(errors[..., dofs] ** 2, axis=(1, 2)))))

    lengths = is_length(simulator.scene.structure)
    return Prediction(len(errors), float(np.nanmax(unseen.times)) / 2, typical(lengths), typical(~lengths))


def is_length(structure: rigid.Structure) -> np.ndarray:
    """(nv,), whether a coordinate is in m and not in rad."""
    kinds, place = (
        structure.jnt_type[structure.dof_jntid],
        np.arange(structure.nv) - structure.jnt_dofadr[structure.dof_jntid],
    )
    return (kinds == SLIDE) | ((kinds == FREE) & (place < 3))
