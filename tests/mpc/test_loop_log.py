import io
import threading

import numpy as np
import pytest

from robodiff import mpc, qp
from robodiff.mpc.loop import log
from tests.mpc.loop_helpers import PERIOD, Clock, Controller, Plant, read_log, run


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def replace_disk(monkeypatch, write):
    """Sends the log's writes to write(line, real_write)."""

    class File(io.FileIO):
        def write(self, line):
            return write(line, super().write)

    monkeypatch.setattr(log.io, "FileIO", File)


def test_a_row_holds_the_tick_exactly(path):
    clock = Clock()
    plant, buffer = Plant(clock), {}

    def signals():
        buffer.update({"knee, left": len(plant.inputs) / 3})
        return buffer

    plant.signals = signals
    run(plant, Controller(clock, {1: qp.Status.MAX_ITER}, {2: 0.006}), ticks=4, log=path)
    expected = {
        "time": [0, 0.005, 0.01, 0.016],
        "knee, left": [1 / 3, 2 / 3, 1, 4 / 3],
        "mpc.x0": [0, 1, 2, 3],
        "mpc.u0": [0, 0, 0, 300],
        "mpc.status": [0, qp.Status.MAX_ITER, 0, 0],
        "mpc.fallback": [0, 1, 1, 0],
        "mpc.solve_time": pytest.approx([0, 0, 0.006, 0]),
        "mpc.missed_deadlines": [0, 0, 1, 1],
    }
    assert [(name, column.tolist()) for name, column in read_log(path).items()] == list(expected.items())


def test_an_existing_log_is_kept(path):
    path.write_text("yesterday")
    plant = Plant(Clock())
    with pytest.raises(FileExistsError, match="another name"):
        run(plant, log=path)
    assert (path.read_text(), plant.inputs, plant.stops) == ("yesterday", [], 1)


def test_a_stalled_disk_holds_up_neither_the_loop_nor_stop_and_takes_bounded_memory(path, monkeypatch):
    stalled, stopped = threading.Event(), threading.Event()

    def write(line, real_write):
        stalled.set()
        assert stopped.wait(30)
        return real_write(line)

    def wait_for_stall():
        assert stalled.wait(30)

    replace_disk(monkeypatch, write)
    monkeypatch.setattr(log, "CAPACITY", 8)
    with pytest.warns(RuntimeWarning, match="lacks 91 rows: the disk did not keep up"):
        report = run(Plant(Clock(), {("read", 1): wait_for_stall, ("stop", 100): stopped.set}), ticks=100, log=path)
    assert (report.cause, report.lost_rows) == (mpc.StopCause.FINISHED, 91)
    assert read_log(path)["mpc.x0"].tolist() == list(range(9))


def test_an_unpaced_loop_waits_for_the_disk(path, monkeypatch):
    monkeypatch.setattr(log, "CAPACITY", 2)
    assert run(Plant(Clock(), simulated=True), ticks=100, paced=False, log=path).lost_rows == 0
    np.testing.assert_allclose(read_log(path)["time"], PERIOD * np.arange(100))


def test_a_full_disk_leaves_whole_rows_and_the_robot_running(path, monkeypatch):
    lines = []

    def write(line, real_write):
        lines.append(line)
        return real_write(line[:5] if len(lines) in (3, 5) else line)

    replace_disk(monkeypatch, write)
    with pytest.warns(RuntimeWarning, match="disk is full"):
        report = run(Plant(Clock()), ticks=5, log=path)
    assert (report.cause, report.lost_rows) == (mpc.StopCause.FINISHED, 2)
    assert read_log(path)["mpc.x0"].tolist() == [0, 1, 3]


@pytest.mark.parametrize(("names", "message", "lost"), [("aab", "changed", 1), (["time"] * 3, "repeat", 3)])
def test_signals_that_do_not_fit_the_header_are_reported(path, names, message, lost):
    plant = Plant(Clock())
    plant.signals = lambda: {names[len(plant.inputs) - 1]: 1.0}
    with pytest.warns(RuntimeWarning, match=message):
        assert run(plant, ticks=3, log=path).lost_rows == lost
