"""Look at a simulation: MuJoCo models in meshcat, live or as a replay, and plots of signals against time."""

from robodiff.viz._fit import save_fit
from robodiff.viz._motion import show
from robodiff.viz._plot import Panel, save_plot
from robodiff.viz._replay import Replay
from robodiff.viz._viewer import Viewer

__all__ = ["Panel", "Replay", "Viewer", "save_fit", "save_plot", "show"]
