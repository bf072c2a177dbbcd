import re

import pytest

from robodiff.cli import main
from robodiff.demos import tune_mpc


@pytest.mark.slow
def test_descent_halves_the_cost_from_unseen_starts(monkeypatch, tmp_path, capsys):
    for name, value in {"BATCH": 8, "TEST_BATCH": 32, "UPDATES": 80}.items():
        monkeypatch.setattr(tune_mpc, name, value)
    assert main(["demo", "tune-mpc", "--headless", "--out", str(tmp_path)]) == 0
    after, before = map(float, re.search(r"cost ([\d.]+), from ([\d.]+)", capsys.readouterr().out).groups())
    assert after < before / 2
    assert (tmp_path / "tuning.png").stat().st_size > 10_000
