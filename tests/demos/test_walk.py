import numpy as np

from robodiff import qp
from robodiff.cli import main
from robodiff.demos import walk
from robodiff.robots import cart_table


def test_a_foot_moves_only_in_the_air_and_one_is_always_down():
    feet = cart_table.feet(np.arange(0, 60, 0.01), stride=0.2)
    moves = np.abs(np.diff(feet.centres[..., 0], axis=0))
    assert moves.max() < 1e-3 and moves[(feet.swing[1:] == 0) & (feet.swing[:-1] == 0)].max() < 1e-12
    assert (feet.swing == 0).any(axis=1).all()
    np.testing.assert_allclose(cart_table.feet(8 + 8 * 4, 0.2).centres[:, 0], [0.6, 0.8])


def test_only_the_limit_on_the_present_zmp_ever_moves_and_by_what_the_noise_did():
    recovered = 0
    for now, (state, steps) in enumerate(walk.simulate(np.random.default_rng(1))):
        for axis, step in enumerate(steps):
            limits, zmp = cart_table.limits(now, axis, walk.STRIDE), state[axis] @ cart_table.ZMP
            expected = np.zeros_like(step.shift)
            expected[0, -1] = zmp - np.clip(zmp, limits["e_min"][0], limits["e"][0])
            np.testing.assert_allclose(step.shift, expected, atol=1e-8)
            recovered += step.status == qp.Status.RECOVERED
    assert recovered > 10


def test_headless_writes_files_and_too_much_noise_is_a_failure(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(walk, "FRAMES", 1)
    assert main(["demo", "walk", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "zmp.png"}
    monkeypatch.setattr(walk, "NOISE", 0.5)
    assert walk.main(headless=True) == 1
    assert "FAILED" in capsys.readouterr().out
