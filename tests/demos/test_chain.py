import functools

import numpy as np

from robodiff import mpc, qp
from robodiff.cli import main
from robodiff.demos import chain
from robodiff.robots.mass_chain import STATE_LIMIT, STATE_NAMES, TENSION_LIMIT


def test_the_limits_move_after_the_kick_by_enough_to_hold_the_chain():
    _, x, u, status, raised, lowered = map(np.array, zip(*chain.simulate(), strict=True))
    recovered = status == qp.Status.RECOVERED
    assert np.argmax(recovered) == chain.KICK_STEP + 1 and status[-1] == qp.Status.SOLVED
    np.testing.assert_array_equal((raised + lowered).any(axis=1), recovered)
    within = (x[1:] <= STATE_LIMIT + raised[:-1] + 1e-5) & (x[1:] >= -STATE_LIMIT - lowered[:-1] - 1e-5)
    assert np.flatnonzero(~within.all(axis=1)).tolist() == [chain.KICK_STEP]
    assert np.abs(u).max() == TENSION_LIMIT


def test_headless_writes_files_and_names_the_limits(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(chain, "FRAMES_PER_STEP", 1)
    assert main(["demo", "chain", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "state.png", "control.png"}
    printed = capsys.readouterr().out
    assert "came to rest" in printed and all(name in printed for name in STATE_NAMES)


def test_motion_at_the_end_and_failed_solves_are_failures(monkeypatch, capsys):
    monkeypatch.setattr(chain, "STEPS", 30)
    assert chain.main(headless=True) == 1
    assert "STILL MOVING" in capsys.readouterr().out
    monkeypatch.setattr(chain, "AT_REST", np.inf)
    monkeypatch.setattr(mpc, "Controller", functools.partial(mpc.Controller, recover=None))
    assert chain.main(headless=True) == 1
    assert "4 failed" in capsys.readouterr().out
