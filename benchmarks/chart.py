"""Draws the comparisons of a page as one chart."""

import itertools
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.tables import read_rows

AHEAD, BEHIND = "#1b7f5c", "#d1603d"


class Bar(NamedTuple):
    table: str
    work: str
    peer: str
    ratio: float


def bars(page: str, tables: Container[str]) -> list[Bar]:
    """For each work in these tables, the ratio over its fastest peer. Rows that name another method are left out."""
    rows = [(table, row) for table, row in read_rows(page) if table in tables and row["Ratio"] != "inaccurate"]
    every = [Bar(table, row["Work"], row["Peer"].partition(",")[0], float(row["Ratio"])) for table, row in rows]
    groups = itertools.groupby((bar for bar in every if "`" not in bar.work), lambda bar: bar[:2])
    return [min(group, key=lambda bar: bar.ratio) for _, group in groups]


def draw(shown: list[Bar], titles: dict[str, str], path: Path) -> None:
    """`titles` has a heading for each table."""
    figure = Figure(figsize=(9, 1.2 + 0.2 * (len(shown) + len({bar.table for bar in shown}))), layout="constrained")
    axes, labels = figure.subplots(), []
    for table, group in itertools.groupby(shown, lambda bar: bar.table):
        labels.append(titles[table])
        for bar in group:
            colour = AHEAD if bar.ratio >= 1 else BEHIND
            axes.barh(len(labels), bar.ratio - 1, left=1, height=0.7, color=colour)
            place = axes.get_yaxis_transform()
            axes.text(1.01, len(labels), f"{bar.ratio:.3g}x {bar.peer}", transform=place, va="center", fontsize=8)
            labels.append(bar.work)
    ends = [1, *(bar.ratio for bar in shown)]
    ticks = [digit * 10.0**power for power in range(-3, 4) for digit in (1, 2, 5)]
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}x" for tick in ticks], fontsize=8)
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    for label in axes.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in titles.values() else "normal")
    axes.set(xlim=(min(ends) / 1.3, max(ends) * 1.3), ylim=(len(labels) - 0.3, -0.7), axisbelow=True)
    axes.set_xlabel("The fastest peer's time over robodiff's")
    axes.minorticks_off()
    axes.tick_params(left=False, top=True, labeltop=True)
    axes.grid(axis="x", color="0.88")
    axes.axvline(1, color="black", linewidth=1)
    figure.savefig(path, dpi=110)
