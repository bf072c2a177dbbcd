import sys
from types import SimpleNamespace

import IPython.display
import mujoco
import numpy as np
import pytest

from robodiff import Pose, collision, viz
from robodiff.viz import player as player_module


@pytest.fixture
def opened(monkeypatch):
    urls = []
    monkeypatch.setattr(viz.Viewer, "open_browser", lambda self: urls.append(self.url))
    return urls


def test_keeps_to_real_time_and_does_not_race_after_a_pause(model, data, opened, monkeypatch):
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(player_module, "time", clock)
    shown = []
    with viz.Player(model) as player:
        for data.time, work in [(5.0, 0), (5.1, 0.02), (5.2, 0.15), (5.3, 0), (5.4, 10), (5.5, 0)]:
            clock.sleep(work)
            player.show(data)
            shown.append(clock.now - 100)
        assert not list(player.while_watched(None))
    np.testing.assert_allclose(shown, [0, 0.1, 0.25, 0.3, 10.3, 10.4], atol=1e-9)
    assert len(opened) == 1


def test_ctrl_c_keeps_the_recording(model, data, tmp_path):
    path = tmp_path / "new" / "replay.html"
    with pytest.raises(KeyboardInterrupt), viz.Player(model, live=False, save=path) as player:
        player.show(data, "kept")
        raise KeyboardInterrupt
    assert '"caption":"kept"' in path.read_text("utf-8")


def test_a_notebook_gets_the_view_inline(model, opened, monkeypatch):
    displayed = []
    monkeypatch.setattr(sys.modules["IPython"], "get_ipython", lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr(IPython.display, "display", displayed.append)
    with viz.Player(model):
        (viewer,) = displayed
    assert viewer._repr_html_().startswith(f'<iframe src="{viewer.url}"') and not opened


def test_a_stage_draws_a_rounded_shape_where_it_is_placed():
    stage = viz.Stage({"pill": (collision.Polytope.capsule(0.1, 1.0), (1, 0, 0, 1))})
    stage.place("pill", Pose([1.0, 2.0, 3.0], [np.sqrt(0.5), 0, np.sqrt(0.5), 0]))
    geom = stage.at(0.0).geom(1)
    points = geom.xpos + stage.model.mesh_vert @ geom.xmat.reshape(3, 3).T
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], [[0.4, 1.9, 2.9], [1.6, 2.1, 3.1]], atol=3e-3)
    assert stage.model.geom_type[1] == mujoco.mjtGeom.mjGEOM_MESH


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: viz.Slider("speed", [1], 1), "two or more"),
        (lambda: viz.Slider("speed", [1, 0], 1), "must rise"),
        (lambda: viz.Slider("speed", [0, 1], np.nan), "'speed' must be finite"),
        (lambda: viz.Stage({"flat": (collision.Polytope.box([1, 1]), (1, 0, 0, 1))}), "'flat' must be one polytope"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
