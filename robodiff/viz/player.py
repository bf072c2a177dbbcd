"""Showing a simulation in real time while recording it."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self, TypeVar

import mujoco
from numpy.typing import ArrayLike

from robodiff.viz import notebook
from robodiff.viz.controls import Control
from robodiff.viz.replay import Replay
from robodiff.viz.viewer import Viewer

Item = TypeVar("Item")

_LONGEST_LAG = 0.25  # s. After a longer pause, as for compiling, the motion goes on from there and does not race.


class Player:
    """A `Viewer` that keeps to real time, a `Replay`, both or neither, for the length of a `with` block.

    Args:
        model: the model to draw.
        live: serve a page, print its address and try to open it: inline in a notebook, and otherwise in a browser.
        save: an HTML file for the replay. Its folder is made at once, and it is written however the block ends.
        controls: sliders and buttons for the live page.
    """

    def __init__(
        self,
        model: mujoco.MjModel,
        *,
        live: bool = True,
        save: str | os.PathLike[str] | None = None,
        controls: Sequence[Control] = (),
    ) -> None:
        self._replay, self._path = Replay(model), None if save is None else Path(save)
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        self._viewer = Viewer(model, controls=controls) if live else None
        self._origin = -float("inf")  # the clock's reading at a data.time of zero
        self._has_told = False

    @property
    def is_watched(self) -> bool:
        """Whether the live page is open somewhere."""
        return self._viewer is not None and self._viewer.is_watched

    def while_watched(self, item: Item) -> Iterator[Item]:
        """`item` over and over, until the page is closed. With no page open, nothing."""
        if self.is_watched and not self._has_told:
            print("It goes on until you close the page or press Ctrl-C", flush=True)
            self._has_told = True
        while self.is_watched:
            yield item

    def show(self, data: mujoco.MjData, caption: str = "", arrows: ArrayLike = ()) -> None:
        """Records a frame as `Replay.add` does. If live, waits until `data.time` is due, and shows it."""
        if self._path:
            self._replay.add(data, caption, arrows)
        if self._viewer:
            early = self._origin + data.time - time.monotonic()
            if early < -_LONGEST_LAG:
                self._origin = time.monotonic() - data.time
            elif early > 0:
                time.sleep(early)
            self._viewer.show(data, caption, arrows)

    def __enter__(self) -> Self:
        if self._viewer and notebook.is_running():
            notebook.display(self._viewer)
        elif self._viewer:
            print(f"Playing at {self._viewer.url}", flush=True)
            self._viewer.open_browser()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._viewer:
            self._viewer.close()
        if self._path and len(self._replay):
            self._replay.save(self._path)
