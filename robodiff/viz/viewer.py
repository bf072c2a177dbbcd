"""Watching a simulation while it runs."""

import subprocess
from typing import Self

import mujoco
from numpy.typing import ArrayLike

from robodiff.viz import browser, markup
from robodiff.viz.description import Describer
from robodiff.viz.server import Server


class Viewer:
    """A live meshcat view of a MuJoCo model, served from background threads. It never waits for a browser.

    Use it in a `with` block, or call `close`.

    Args:
        model: The model to draw. The camera travels with the root body of its heaviest kinematic tree.
        host: The address to listen on. The default is reachable from this machine only; with "0.0.0.0", anyone on
            the network can watch.
        port: The port to listen on; 0 picks a free one.

    Attributes:
        url: The address of the page.
    """

    def __init__(self, model: mujoco.MjModel, *, host: str = "127.0.0.1", port: int = 0) -> None:
        if not host:
            raise ValueError('host is empty: pass "0.0.0.0" to listen on every interface')
        self._describer = Describer(model)
        self._launchers: list[subprocess.Popen[bytes]] = []
        self._server = Server(markup.render(self._describer.describe(), None), host, port)
        address, port = self._server.socket.getsockname()[:2]
        address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
        self.url = f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"

    def show(self, data: mujoco.MjData, caption: str = "", arrows: ArrayLike = ()) -> None:
        """Show the body poses and applied forces in `data`, with a line of plain text. Returns at once.

        `arrows` are as for `Replay.add`.
        """
        self._server.publish(self._describer.frame(data, caption, arrows))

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
