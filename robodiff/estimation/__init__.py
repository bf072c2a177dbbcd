"""Friction coefficients from logs of motion. See docs/estimation.md."""

from robodiff.estimation.fitting import fit_friction
from robodiff.estimation.logs import Log, read_log
from robodiff.estimation.results import Estimate, Fit, Prediction, Status
from robodiff.estimation.saving import write_model

__all__ = ["Estimate", "Fit", "Log", "Prediction", "Status", "fit_friction", "read_log", "write_model"]
