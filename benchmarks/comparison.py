"""What a solver achieved on some work, and the table that sets robodiff beside its peers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from benchmarks.tables import cell, print_table
from benchmarks.timing import Compiled, best_times, peak_bytes

HEADER = "Work", "Peer", "Peer's time", "robodiff", "Ratio", "Check", "Compile (s)", "Memory (MB)"


class Result(NamedTuple):
    solver: str  # a comma starts its settings, as in "DAQP, one model"
    seconds: float
    check: str = ""  # what an independent check found
    is_accurate: bool = True
    compile_seconds: float | None = None
    peak_bytes: int | None = None


def measure(calls: Mapping[str, Callable[[], object]], count: int, rounds: int = 5) -> list[Result]:
    """Runs the solvers in turn. Times are for one of the `count` items that a call does, and memory for all."""
    times = best_times(list(calls.values()), rounds, seconds=0.1)
    compiling = [call.seconds if isinstance(call, Compiled) else None for call in calls.values()]
    return [
        Result(solver, seconds / count, compile_seconds=compile_seconds, peak_bytes=peak_bytes(call))
        for (solver, call), seconds, compile_seconds in zip(calls.items(), times, compiling, strict=True)
    ]


def compare(work: str, own: Result, peers: Sequence[Result], *named: str) -> Iterator[list[object]]:
    """A row for each named peer, at its quickest accurate setting, and one for any other that beats them all.

    A name such as "DAQP or PIQP" takes the quicker of the two.
    """

    def quickest(results: Iterable[Result]) -> Result:
        return min(results, key=lambda result: (not result.is_accurate, result.seconds))

    shown = [quickest(peer for peer in peers if peer.solver.partition(",")[0] in name.split(" or ")) for name in named]
    best = quickest(peers)
    if best.is_accurate and all(best.seconds < peer.seconds for peer in shown):
        shown.append(best)
    for peer in shown:
        yield [
            work,
            peer.solver,
            duration(peer.seconds),
            duration(own.seconds),
            peer.seconds / own.seconds if own.is_accurate else "inaccurate",
            " / ".join(filter(None, (peer.check, own.check))),
            _pair(peer.compile_seconds, own.compile_seconds, 1),
            _pair(peer.peak_bytes, own.peak_bytes, 1e6),
        ]


def print_comparisons(rows: Iterable[Sequence[object]], name: str) -> None:
    """Leaves out the columns that no row fills."""
    columns = [column for column in zip(HEADER, *rows, strict=True) if any(value != "" for value in column[1:])]
    header, *filled = zip(*columns, strict=True)
    print_table(header, filled, name)


def duration(seconds: float) -> str:
    size, unit = (1e-6, "us") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{cell(float(seconds / size))} {unit}"


def _pair(peer: float | None, own: float | None, unit: float) -> str:
    if peer is None and own is None:
        return ""
    return " / ".join("-" if value is None else cell(round(value / unit, 2)) for value in (peer, own))
