"""Look at a simulation: MuJoCo models in meshcat, live or as a replay, and plots of signals against time."""

from robodiff.viz.fit import save_fit
from robodiff.viz.motion import show
from robodiff.viz.plot import Panel, save_plot
from robodiff.viz.replay import Replay
from robodiff.viz.viewer import Viewer

__all__ = ["Panel", "Replay", "Viewer", "save_fit", "save_plot", "show"]
