"""Showing a demo's frames live, and keeping them as a replay."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import mujoco

from robodiff import viz


@contextmanager
def playback(model: mujoco.MjModel, headless: bool, out: Path | None) -> Iterator[Callable[[mujoco.MjData, str], None]]:
    """Give `show(data, caption)`, which waits for `data.time` unless `headless`. Then write replay.html to `out`."""
    replay = viz.Replay(model)
    with nullcontext() if headless else viz.Viewer(model) as viewer:
        if viewer:
            print(f"Playing at {viewer.url}", flush=True)
            viewer.open_browser()
        started = time.monotonic()

        def show(data: mujoco.MjData, caption: str) -> None:
            replay.add(data, caption)
            if viewer:
                time.sleep(max(0.0, started + data.time - time.monotonic()))
                viewer.show(data, caption)

        yield show
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        replay.save(out / "replay.html")
