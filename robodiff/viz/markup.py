"""One self-contained web page: meshcat's viewer, our script and the data to show."""

import importlib.util
import json
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any


def render(scene: dict[str, Any], frames: list[dict[str, Any]] | None) -> bytes:
    """Return a page that replays `frames`, or, given None, one that asks its server for them."""
    # Only meshcat's files are needed, and importing it would load IPython and ZeroMQ.
    meshcat = importlib.util.find_spec("meshcat")
    if meshcat is None or meshcat.origin is None:
        raise ModuleNotFoundError("showing a scene needs meshcat: pip install meshcat", name="meshcat")
    viewer = Path(meshcat.origin).parent / "viewer"
    here = resources.files("robodiff.viz")
    content = json.dumps({"scene": scene, "frames": frames}, separators=(",", ":"), allow_nan=False)
    page = Template((here / "page.html").read_text("utf-8")).substitute(
        licences="\n".join((viewer / name).read_text("utf-8") for name in ("LICENSE", "dist/main.min.js.LICENSE.txt")),
        meshcat=(viewer / "dist/main.min.js").read_text("utf-8"),
        controls=(here / "controls.js").read_text("utf-8"),
        script=(here / "page.js").read_text("utf-8"),
        # With no "<" in it, no name or caption can close the element that holds it.
        content=content.replace("<", "\\u003c"),
    )
    return page.encode()
