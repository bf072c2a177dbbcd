import re

from robodiff import viz
from robodiff.cli import main
from robodiff.demos import reach


def test_it_reaches_each_target_round_the_pillar_and_writes_files(monkeypatch, tmp_path, capsys):
    monkeypatch.delattr(viz, "Viewer")
    assert main(["demo", "reach", "--headless", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"replay.html", "joints.png"}
    printed = capsys.readouterr().out
    assert printed.count("reached") == 4 and "out of reach" in printed
    # The pillar was in its way.
    assert 5 < float(re.search(r"pillar +([\d.]+) mm", printed)[1]) < 10.1


def test_live_ends_by_itself_and_a_missed_target_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(reach, "TIME_PER_TARGET", 0.02)
    monkeypatch.setattr(viz.Viewer, "open_browser", lambda self: None)
    assert reach.main() == 1
    printed = capsys.readouterr().out
    assert "http://127.0.0.1" in printed and "MISSED" in printed
