"""The control loop's CSV log, which a thread of its own formats and writes."""

import contextlib
import csv
import io
import os
import queue
import threading
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

CAPACITY = 4096  # rows that may wait for the disk: 20 s at 200 Hz
_PAUSE = 0.001  # s, between an unpaced loop's looks at a full queue


class Row(NamedTuple):
    """One tick. The writer reads it later, so nothing else may hold its arrays or its mapping."""

    time: float
    signals: Mapping[str, float]
    x: np.ndarray
    u: np.ndarray
    status: int
    fallback: bool
    solve_time: float
    missed_deadlines: int

    def names(self) -> list[str]:
        vectors = [f"mpc.x{i}" for i in range(self.x.size)] + [f"mpc.u{i}" for i in range(self.u.size)]
        return ["time", *self.signals, *vectors, "mpc.status", "mpc.fallback", "mpc.solve_time", "mpc.missed_deadlines"]

    def values(self, signal_names: Iterable[str]) -> list[float]:
        measured = [float(self.signals[name]) for name in signal_names] + self.x.tolist() + self.u.tolist()
        outcome = [int(self.status), int(self.fallback), self.solve_time, self.missed_deadlines]
        return [round(self.time, 9), *measured, *outcome]


class Log:
    """A new CSV file. A slow or full disk costs rows, and never stops the robot.

    Args:
        path: where to create it.
        wait: whether `add` waits for room instead of dropping a row, which suits a loop with no deadlines.

    Raises:
        FileExistsError: the path is taken.
    """

    def __init__(self, path: str | os.PathLike[str], wait: bool) -> None:
        try:
            self._file = io.FileIO(path, "x")
        except FileExistsError:
            raise FileExistsError(f"the log {os.fspath(path)} already exists; move it or choose another name") from None
        self._wait = wait
        # Unlike Queue, this has no lock that an interrupt could leave held.
        self._rows: queue.SimpleQueue[Row | None] = queue.SimpleQueue()
        self._added = self._written = self._size = 0
        self._signal_names: dict[str, None] = {}
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._drain, name="robodiff-log", daemon=True)
        self._thread.start()

    def add(self, row: Row) -> None:
        while self._wait and self._rows.qsize() >= CAPACITY:
            time.sleep(_PAUSE)
        self._added += 1
        if self._rows.qsize() < CAPACITY:
            self._rows.put(row)

    def close(self) -> int:
        """Waits for the writer, and returns how many rows were lost, with a warning if any were."""
        self._rows.put(None)
        self._thread.join()
        lost = self._added - self._written
        if lost:
            reason = repr(self._error) if self._error else "the disk did not keep up"
            warnings.warn(f"the log {self._file.name} lacks {lost} rows: {reason}", RuntimeWarning, stacklevel=3)
        return lost

    def _drain(self) -> None:
        with self._file:
            while (row := self._rows.get()) is not None:
                try:
                    self._write(row)
                except Exception as error:
                    self._error = self._error or error
                    # A full disk may have taken half of the line.
                    with contextlib.suppress(OSError):
                        self._file.truncate(self._file.seek(self._size))

    def _write(self, row: Row) -> None:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not self._written:
            names = row.names()
            if len(set(names)) < len(names):
                raise ValueError(f"the plant's signals repeat one of the loop's own columns: {names}")
            self._signal_names = dict.fromkeys(row.signals)
            writer.writerow(names)
        if row.signals.keys() != self._signal_names.keys():
            raise ValueError(f"the plant's signals changed from {list(self._signal_names)} to {list(row.signals)}")
        writer.writerow(row.values(self._signal_names))
        # One unbuffered write per row loses nothing older to a kill. It also frees the GIL after every row, where
        # formatting a batch would keep the control thread waiting for milliseconds.
        line = text.getvalue().encode()
        if self._file.write(line) != len(line):
            raise OSError("the disk is full")
        self._size += len(line)
        self._written += 1
