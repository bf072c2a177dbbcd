"""Watching a simulation while it runs."""

import subprocess
from collections.abc import Sequence
from typing import Self

import mujoco
from numpy.typing import ArrayLike

from robodiff.viz import browser, markup, notebook
from robodiff.viz.controls import Control
from robodiff.viz.description import Describer
from robodiff.viz.server import Server


class Viewer:
    """A live meshcat view of a MuJoCo model, served from background threads. It never waits for a browser.

    Use it in a `with` block, or call `close`. As the last value of a notebook's cell, it shows inline.

    Args:
        model: The model to draw. The camera travels with the root body of its heaviest kinematic tree.
        controls: Sliders and buttons for the page, from top to bottom.
        host: The address to listen on. The default is reachable from this machine only; with "0.0.0.0", anyone on
            the network can watch and use the controls.
        port: The port to listen on; 0 picks a free one.

    Attributes:
        url: The address of the page.
    """

    def __init__(
        self, model: mujoco.MjModel, *, controls: Sequence[Control] = (), host: str = "127.0.0.1", port: int = 0
    ) -> None:
        self._controls = tuple(controls)
        if others := [control for control in self._controls if not isinstance(control, Control)]:
            raise TypeError(f"controls must be of type viz.Slider or viz.Button, but one is {others[0]!r}")
        if not host:
            raise ValueError('host is empty: pass "0.0.0.0" to listen on every interface')
        self._describer = Describer(model)
        self._launchers: list[subprocess.Popen[bytes]] = []
        self._server = Server(markup.render(self._describer.describe(), None), self._controls, host, port)
        address, port = self._server.socket.getsockname()[:2]
        address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
        self.url = f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"

    @property
    def is_watched(self) -> bool:
        """Whether the page is open somewhere, or was a moment ago, as while it reloads."""
        return self._server.is_watched()

    def show(self, data: mujoco.MjData, caption: str = "", arrows: ArrayLike = ()) -> None:
        """Show the body poses and applied forces in `data`, with a line of plain text. Returns at once.

        `arrows` are as for `Replay.add`.
        """
        controls = [control._describe() for control in self._controls]
        self._server.publish(self._describer.frame(data, caption, arrows) | {"controls": controls})

    def open_browser(self) -> None:
        """Try to open the page in a graphical browser. Returns at once, and does nothing if there is none."""
        if launcher := browser.launch(self.url):
            self._launchers.append(launcher)

    def close(self) -> None:
        """Stop serving. Pages that are open keep the last frame. Closing twice is harmless."""
        for launcher in self._launchers:
            launcher.kill()  # the helper alone; the browser is the user's
            launcher.wait()
        self._server.close()

    def _repr_html_(self) -> str:
        return notebook.frame(src=self.url)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
