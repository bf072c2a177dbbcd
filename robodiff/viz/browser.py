"""Opening a web browser without waiting for it."""

import os
import re
import subprocess
import sys

_TEXT_BROWSER = re.compile(r"(^|/)(www-browser|e?links2?|lynx|w3m)(\s|$)")


def launch(url: str) -> subprocess.Popen[bytes] | None:
    """Start a helper process that opens `url`, or return None if there is no graphical browser to try.

    `webbrowser.open` waits for some browsers to exit, and hands the terminal to a text-mode one.
    """
    environment = dict(os.environ)
    environment.pop("TERM", None)  # without it, webbrowser does not look for text-mode browsers
    chosen = [name for name in environment.get("BROWSER", "").split(os.pathsep) if name]
    environment["BROWSER"] = os.pathsep.join(name for name in chosen if not _TEXT_BROWSER.search(name))
    has_screen = sys.platform in ("darwin", "win32") or environment.get("DISPLAY") or environment.get("WAYLAND_DISPLAY")
    # Remote editors have no screen, but set BROWSER to a command that opens the page on the user's own machine.
    if not (has_screen or environment["BROWSER"]):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-I", "-m", "webbrowser", "-t", url],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,  # Ctrl-C in our terminal must not close the user's browser
        )
    except OSError:
        return None
