"""The pages in a real browser."""

import mujoco
import numpy as np
import pytest

from robodiff import viz
from robodiff.robots.upkie import Upkie
from tests.viz.chromium import PROGRAM, Chromium, until

pytestmark = pytest.mark.skipif(PROGRAM is None, reason="needs Chromium")
MARKUP = "<b id='injected'>"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Chromium(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def silhouette(browser):
    """The robot is darker than the floor, its shadow and the sky. The rest of the page is near the edges."""
    return browser.picture()[40:-60, 100:-100].min(axis=2) < 0.35


@pytest.fixture(scope="module")
def toppling():
    robot = Upkie()
    replay = viz.Replay(robot.model)
    robot.shove([10, 0, 0], 0.1)
    for _ in range(35):
        replay.add(robot.data)
        robot.advance(0.02)
    return replay


def test_the_robot_is_drawn_and_moves(browser, toppling, tmp_path):
    toppling.save(tmp_path / "replay.html")
    url, shapes = (tmp_path / "replay.html").as_uri(), []
    for time in ("0.00", "0.68"):
        browser.open(f"{url}#t={time}")
        until(lambda time=time: browser.caption() == f"{time} s")
        browser.evaluate("viewer.gui.hide()")
        shapes.append(np.argwhere(silhouette(browser)))
    standing, fallen = (shape.std(axis=0) for shape in shapes)
    assert min(map(len, shapes)) > 300
    assert fallen[0] / fallen[1] < 0.7 * standing[0] / standing[1]

    browser.open("about:blank")
    browser.open(url)
    captions = set()
    until(lambda: captions.add(browser.caption()) or len(captions) > 3)


def test_a_replay_plays_inside_a_notebook_page(browser, toppling, tmp_path):
    (tmp_path / "notebook.html").write_text(f"<meta charset='utf-8'>{toppling._repr_html_()}", "utf-8")
    browser.open((tmp_path / "notebook.html").as_uri())
    until(lambda: browser.evaluate("frames[0].document.getElementById('caption')?.textContent.endsWith(' s')"))
    assert browser.evaluate("document.body.children.length") == 1


def test_names_stay_text(browser, model, data, tmp_path):
    replay = viz.Replay(model)
    for data.time in (0, 1, 2):
        replay.add(data, f"{MARKUP}{data.time}")
    replay.save(tmp_path / "replay.html")
    browser.open((tmp_path / "replay.html").as_uri() + "#t=1.5")
    until(lambda: browser.caption() == f"1.00 s  {MARKUP}1.0")
    assert browser.evaluate("document.title") == f"</script>{MARKUP} - robodiff"
    assert "<img src=x>/arm" in browser.evaluate("document.querySelector('.dg.main').textContent")
    assert browser.evaluate("document.querySelectorAll('#injected, img').length") == 0


def test_the_mouse_works_the_controls_and_the_page_follows_the_program(browser, model):
    data, slider, button = mujoco.MjData(model), viz.Slider(MARKUP, [0, 1, 4], 0), viz.Button(MARKUP)
    mujoco.mj_forward(model, data)
    with viz.Viewer(model, controls=[slider, button]) as viewer:
        assert not viewer.is_watched
        slider.suggest(1.2)
        viewer.show(data)
        browser.open(viewer.url)
        until(lambda: browser.evaluate("panel.textContent") == f"{MARKUP}  1.2{MARKUP}")
        assert browser.evaluate("panel.querySelector('input').value") == "1"
        assert viewer.is_watched and not slider.moved and not button.was_pressed()

        browser.click("#controls input", across=0.98)
        browser.click("#controls button")
        until(button.was_pressed)
        slider.suggest(0)
        assert slider.value == 4 and not button.was_pressed()

        browser.open("about:blank")
        until(lambda: not viewer.is_watched)
