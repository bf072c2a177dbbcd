"""Recording a simulation as a web page."""

import os
from pathlib import Path
from typing import Any

import mujoco
from numpy.typing import ArrayLike

from robodiff.viz import markup, notebook
from robodiff.viz.description import FRAME_PERIOD, Describer


class Replay:
    """A recording of a MuJoCo model in motion, saved as one HTML file that plays in meshcat with no server or network.

    As the last value of a notebook's cell, it plays inline.

    Args:
        model: The model to draw. The camera travels with the root body of its heaviest kinematic tree.
        ghost: Also draw a see-through copy of all that moves, to compare two motions.
    """

    def __init__(self, model: mujoco.MjModel, ghost: bool = False) -> None:
        self._describer = Describer(model, ghost)
        self._frames: list[dict[str, Any]] = []

    def add(
        self, data: mujoco.MjData, caption: str = "", arrows: ArrayLike = (), ghost: mujoco.MjData | None = None
    ) -> None:
        """Record the body poses and applied forces in `data` at `data.time`, with a line of plain text.

        Call it as often as is convenient: at most 60 frames are kept for each simulated second.
        `arrows`, (k, 6), are each a start and an extent in the world's frame, in m. `ghost` poses the copy.
        """
        if self._frames:
            last = self._frames[-1]["time"]
            if data.time < last:
                raise ValueError(f"data.time went back from {last:g} s to {data.time:g} s: start a new Replay")
            if data.time - last < FRAME_PERIOD * (1 - 1e-6):
                return
        self._frames.append(self._describer.frame(data, caption, arrows, ghost))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page. It plays in a loop; `#t=2.5` after its address opens it paused at 2.5 s."""
        Path(path).write_bytes(self._render())

    def __len__(self) -> int:
        """The number of frames kept."""
        return len(self._frames)

    def _repr_html_(self) -> str:
        return notebook.frame(srcdoc=self._render().decode())

    def _render(self) -> bytes:
        if not self._frames:
            raise ValueError("the replay is empty: call add(data) first")
        return markup.render(self._describer.describe(), self._frames)
