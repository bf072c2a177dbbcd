"""Draws the comparisons of a page as one chart."""

import itertools
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.tables import read_rows

MET, AHEAD, BEHIND = "#1b7f5c", "#8fbfe0", "#d1603d"


class Bar(NamedTuple):
    table: str
    work: str
    peer: str
    ratio: float
    aim: float


def bars(page: str) -> list[Bar]:
    """For each work with an aim: the ratio over its fastest peer, and its strictest aim as a ratio over that peer."""
    rows = ((table, row) for table, row in read_rows(page) if row.get("Aim") and row["Ratio"] != "inaccurate")
    found = []
    for (table, work), group in itertools.groupby(rows, lambda item: (item[0], item[1]["Work"])):
        peers = [(float(row["Ratio"]), float(row["Aim"]), row["Peer"].partition(",")[0]) for _, row in group]
        ratio, _, peer = min(peers)
        found.append(Bar(table, work, peer, ratio, max(aim * ratio / own for own, aim, _ in peers)))
    return found


def draw(shown: list[Bar], titles: dict[str, str], path: Path) -> None:
    """`titles` has a heading for each table."""
    figure = Figure(figsize=(9, 1.2 + 0.2 * (len(shown) + len({bar.table for bar in shown}))), layout="constrained")
    axes, labels = figure.subplots(), []
    for table, group in itertools.groupby(shown, lambda bar: bar.table):
        labels.append(titles[table])
        for bar in group:
            colour = MET if bar.ratio >= bar.aim else AHEAD if bar.ratio >= 1 else BEHIND
            axes.barh(len(labels), bar.ratio - 1, left=1, height=0.7, color=colour)
            axes.plot(bar.aim, len(labels), "D", color="black", markersize=4, zorder=3)
            place = axes.get_yaxis_transform()
            axes.text(1.01, len(labels), f"{bar.ratio:.3g}x {bar.peer}", transform=place, va="center", fontsize=8)
            labels.append(bar.work)
    ends = [1, *(bar.ratio for bar in shown), *(bar.aim for bar in shown)]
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
    colours = {"aim met": MET, "ahead, short of the aim": AHEAD, "behind": BEHIND}
    key = [Patch(color=colour, label=label) for label, colour in colours.items()]
    key.append(Line2D([], [], color="black", marker="D", markersize=4, linestyle="", label="aim"))
    figure.legend(handles=key, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
