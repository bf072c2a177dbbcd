import re
import socket
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from robodiff import mpc, qp, viz
from robodiff.cli import main
from robodiff.demos import balance
from robodiff.robots import wheeled_pendulum as pendulum
from robodiff.robots.upkie import Upkie


@pytest.fixture(scope="module")
def log():
    return np.rec.fromrecords(list(balance.simulate(Upkie(), balance.script())), names=balance.Sample._fields)


@pytest.fixture
def brief(monkeypatch, tmp_path):
    """Cut the demo short, in an empty folder, on a machine with no browser."""
    monkeypatch.setattr(balance, "DURATION", 0.2)
    monkeypatch.setattr(viz.Viewer, "open_browser", lambda self: None)
    monkeypatch.chdir(tmp_path)


def test_stays_up_and_comes_to_rest(log):
    assert len(log) == round(balance.DURATION * 200)
    assert np.abs(log.pitch).max() < 0.3
    assert abs(log.pitch[-1]) < 0.01
    assert abs(log.speed[-1]) < 0.01


def test_tracks_the_speed_before_and_after_the_shove(log):
    for end in (balance.SHOVE_START, balance.CRUISE_END):
        np.testing.assert_allclose(log.speed[(log.time > end - 1) & (log.time < end)], balance.CRUISE_SPEED, atol=0.02)


def test_only_the_shove_makes_the_problem_infeasible(log):
    recovered = log[log.status != qp.Status.SOLVED]
    assert len(recovered) >= 10
    assert np.all(recovered.status == qp.Status.RECOVERED)
    assert balance.SHOVE_START < recovered.time[0] < recovered.time[-1] < balance.SHOVE_START + 1
    assert recovered.pitch_shift.max() > 0.01
    assert np.abs(recovered.pitch).max() > pendulum.PITCH_LIMIT


def test_limits_bind_and_hold(log):
    assert np.abs(log.acceleration).max() == pendulum.ACCELERATION_LIMIT
    assert log.pitch.max() == pytest.approx(pendulum.PITCH_LIMIT, abs=0.005)
    assert np.abs(log.speed).max() < pendulum.SPEED_LIMIT


def test_headless_writes_files_and_starts_no_server(brief, tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(viz, "Viewer")
    assert main(["demo", "balance", "--headless"]) == 0
    out = tmp_path / "out" / "balance"
    assert {path.name for path in out.iterdir()} == {"replay.html", "state.png", "control.png"}
    assert (out / "replay.html").stat().st_size < 3e6
    assert "40 solved, 0 recovered, 0 failed" in capsys.readouterr().out


def test_live_ends_by_itself_and_leaves_nothing(brief, tmp_path, capsys):
    threads = set(threading.enumerate())
    assert main(["demo", "balance"]) == 0
    port = int(re.search(r"http://127\.0\.0\.1:(\d+)/", capsys.readouterr().out)[1])
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))
    assert set(threading.enumerate()) <= threads
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_the_server(brief, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Upkie, "advance", interrupt)
    threads = set(threading.enumerate())
    assert main(["demo", "balance"]) == 130
    assert set(threading.enumerate()) <= threads


def test_a_fall_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(balance, "SHOVE_START", 0.1)
    monkeypatch.setattr(balance, "SHOVE_FORCE", -150.0)
    assert balance.main(headless=True) == 1
    assert "FELL" in capsys.readouterr().out


def test_a_failed_solve_is_a_failure(brief, monkeypatch, capsys):
    step = SimpleNamespace(u=np.zeros(1), status=qp.Status.MAX_ITER, moved={})
    monkeypatch.setattr(mpc, "Controller", lambda problem: SimpleNamespace(step=lambda *arguments: step))
    assert balance.main(headless=True) == 1
    assert "MAX_ITER" in capsys.readouterr().out
