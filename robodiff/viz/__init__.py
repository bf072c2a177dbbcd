"""MuJoCo models and polytopes in meshcat, live or as a replay, and plots against time. See docs/viewer.md."""

from robodiff.viz.controls import Button, Slider
from robodiff.viz.fit import save_fit
from robodiff.viz.motion import show
from robodiff.viz.player import Player
from robodiff.viz.plot import Panel, save_plot
from robodiff.viz.replay import Replay
from robodiff.viz.stage import Stage
from robodiff.viz.viewer import Viewer

__all__ = ["Button", "Panel", "Player", "Replay", "Slider", "Stage", "Viewer", "save_fit", "save_plot", "show"]
