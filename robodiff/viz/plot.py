"""Plots of signals against time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

_SHADES = ("tab:orange", "tab:purple", "tab:green", "tab:gray")


@dataclass(frozen=True)
class Panel:
    """One set of axes in a plot.

    Attributes:
        label: The quantity and its unit, for the vertical axis.
        curves: The values of each curve, shape (n,), under its name in the legend.
        limits: Values to mark with dashed lines. Infinite ones are left out.
        log: Whether the vertical axis is logarithmic.
    """

    label: str
    curves: Mapping[str, ArrayLike]
    _: KW_ONLY
    limits: ArrayLike = ()
    log: bool = False


def save_plot(
    path: str | os.PathLike[str],
    time: ArrayLike,
    panels: Sequence[Panel],
    *,
    shaded: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Draw panels one above the other and save the picture. It needs no screen and changes no matplotlib setting.

    Args:
        path: The file to write. Its suffix gives the format, such as .png, .svg or .pdf.
        time: The time of each sample (s), shape (n,).
        panels: What to draw, from top to bottom.
        shaded: Boolean masks, shape (n,), under their names in the legend. Every panel is shaded from each true
            sample to the next sample.
    """
    from matplotlib.figure import Figure  # slow to import, and of no use to those who only watch

    time = np.asarray(time, dtype=float)
    if time.ndim != 1 or not time.size:
        raise ValueError(f"time must have shape (n,) with n > 0, got {time.shape}")
    if not panels:
        raise ValueError("panels is empty")
    spans = {name: _spans(time, _signal(name, mask, time)) for name, mask in (shaded or {}).items()}

    figure = Figure(figsize=(9, 0.6 + 2 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, panel in zip(column, panels, strict=True):
        for name, values in panel.curves.items():
            axes.plot(time, _signal(name, values, time), label=name, linewidth=1.2)
        for index, limit in enumerate(filter(np.isfinite, np.ravel(panel.limits))):
            axes.axhline(limit, color="tab:red", linestyle="--", linewidth=1, label=None if index else "limit")
        for shade, (name, intervals) in enumerate(spans.items()):
            colour = _SHADES[shade % len(_SHADES)]
            for index, (begin, end) in enumerate(intervals):
                label = name if axes is column[0] and not index else None
                axes.axvspan(begin, end, color=colour, alpha=0.25, linewidth=0, label=label)
        axes.set(ylabel=panel.label, yscale="log" if panel.log else "linear", xmargin=0)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    column[-1].set_xlabel("time (s)")
    figure.align_ylabels()
    figure.savefig(path, dpi=110)


def _signal(name: str, values: ArrayLike, time: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    if values.shape != time.shape:
        raise ValueError(f"{name!r} has shape {values.shape}, but time has shape {time.shape}")
    return values


def _spans(time: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the start and end time, shape (runs, 2), of each run of true samples."""
    edges = np.flatnonzero(np.diff(mask.astype(bool), prepend=False, append=False))
    return time[np.minimum(edges, len(time) - 1)].reshape(-1, 2)
