"""What a fit returns."""

from typing import NamedTuple

import numpy as np

from robodiff import contact
from robodiff._common.statuses import BaseStatus


class Status(BaseStatus):
    """How a fit ended."""

    SOLVED = 0, "The values have settled."
    MAX_ITER = 4, "The values did not settle. Check the model's masses and sizes, or try another window."


class Estimate(NamedTuple):
    """One parameter. If the logs cannot tell its value, `value` and `stderr` are None, and there is only `at_least`.

    Attributes:
        value: without a unit for contact; in N or N m for dry friction, and in N s/m or N m s for damping.
        stderr: its standard error. It covers noise and disagreement within the logs, but no fault that they all share.
        at_least: with less, something would have slipped that did not.
        note: what else to know, in words; often empty.
    """

    value: float | None
    stderr: float | None
    at_least: float | None = None
    note: str = ""


class Prediction(NamedTuple):
    """The error on windows that were left out of a fit: the median of each one's root mean square per coordinate.

    Attributes:
        windows: how many.
        horizon: s, how far ahead of the last sample seen they were predicted.
        position_error: m; None if no coordinate is a length.
        angle_error: rad; likewise.
    """

    windows: int
    horizon: float
    position_error: float | None
    angle_error: float | None


class Fit(NamedTuple):
    """The result of `fit_friction`.

    Attributes:
        parameters: by name.
        scene: with the fitted values. One that the logs cannot tell keeps its own, unless that is below `at_least`.
        status: MAX_ITER if the values were still moving by several standard errors.
        left_out: None if there was only one window.
        window: s, the length of a window.
        failed_windows: how many could not be simulated, and were not used.
        comparisons: for each log, the times (n,) of the samples used, and their measured and simulated qpos (n, nq).
    """

    parameters: dict[str, Estimate]
    scene: contact.Scene
    status: Status
    left_out: Prediction | None
    window: float
    failed_windows: int
    comparisons: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def __str__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for name, (value, stderr, _, note) in self.parameters.items():
            figure = "" if value is None else f"{value:.4g} +/- {stderr:.2g}"
            lines.append(f"{name:{width}}  {'; '.join(filter(None, (figure, note)))}")
        if (check := self.left_out) is not None:
            units = (check.position_error, "mm"), (check.angle_error, "mrad")
            errors = " and ".join(f"{1e3 * error:.3g} {unit}" for error, unit in units if error is not None)
            lines.append(
                f"Windows left out of the fit ({check.windows}) are predicted {check.horizon:.2g} s ahead to {errors}."
            )
        if self.failed_windows:
            lines.append(f"{self.failed_windows} windows could not be simulated, and were not used.")
        if self.status != Status.SOLVED:
            lines.append(f"The fit did NOT converge. {self.status.message}")
        return "\n".join(lines)
