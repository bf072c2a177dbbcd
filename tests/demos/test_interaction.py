"""The demos that take input, with a stand-in for the person at the page."""

import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from robodiff import viz
from robodiff.demos import balance, normals, ramp, reach


@pytest.fixture
def watch(monkeypatch):
    """Runs a demo whose page is open for some frames. `actions` has the control and stop to post after a frame."""

    def run(demo, frames, actions):
        captions = []

        def show(viewer, data, caption, arrows):
            if action := actions.get(len(captions)):
                viewer._controls[action[0]]._receive(action[1])
            captions.append(caption)

        monkeypatch.setattr(viz.Viewer, "show", show)
        monkeypatch.setattr(viz.Viewer, "open_browser", lambda self: None)
        monkeypatch.setattr(viz.Viewer, "is_watched", property(lambda self: len(captions) < frames))
        monkeypatch.setattr("robodiff.viz.player._LONGEST_LAG", -float("inf"))  # so that it never waits
        assert demo.main() == 0 and len(captions) == frames
        return captions

    return run


def test_the_robot_takes_a_speed_and_a_shove_and_is_stood_up_after_a_fall(watch, monkeypatch):
    monkeypatch.setattr(balance, "DURATION", 0.1)
    captions = watch(balance, 2600, {30: (0, 20), 900: (2, 0), 1500: (1, 13), 1510: (2, 0), 1550: (2, 0)})
    assert captions[899] == captions[-1] == "command 0.5 m/s  speed +0.5 m/s  SOLVED"
    assert any("RECOVERED" in caption for caption in captions[900:1000])
    assert "command 0.5 m/s  speed +0.0 m/s  SOLVED" in captions[1550:]


def test_the_gem_and_kappa_follow_their_sliders(watch):
    captions = watch(normals, 730, {721: (0, 150), 722: (1, 75), 723: (2, 75), 724: (4, 20)})
    assert captions[720].startswith("distance 0.020 m")
    assert captions[-1] == "distance 0.700 m  red: exact normal  green: kappa = 0.001"


def test_the_box_slides_as_the_friction_is_set(watch, capsys):
    captions = watch(ramp, 1101, {1000: (0, 0)})
    assert "let go at a friction of 0.36" in capsys.readouterr().out
    # One second at g sin(20 degrees).
    assert captions[1000] == "friction 0.60  speed 0.00 m/s" and captions[-1] == "friction 0.00  speed 3.36 m/s"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it would open a browser")
def test_ctrl_c_leaves_no_process_or_port(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.endswith(("DISPLAY", "BROWSER"))}
    # A job in the background inherits a SIGINT that is ignored.
    program = "import signal as s, robodiff.cli as c; s.signal(s.SIGINT, s.default_int_handler); exit(c.main())"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", program, "demo", "balance"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True, **pipes) as process:
        address = ("127.0.0.1", int(re.search(r":(\d+)/", process.stdout.readline())[1]))
        with socket.create_connection(address):
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == "robodiff: interrupted\n" and process.returncode == 130
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


def test_the_arm_follows_a_target_that_is_moved(watch, monkeypatch):
    monkeypatch.setattr(reach, "TARGETS", reach.TARGETS[-1:])
    captions = watch(reach, 1200, {600: (1, 140)})
    assert captions[600] == captions[-1] == "0 mm from the target  SOLVED" and captions[601].startswith("29")
