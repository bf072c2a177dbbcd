"""Pages inside a Jupyter notebook."""

import html
import sys


def is_running() -> bool:
    """Whether this is a notebook's kernel, and not a script or IPython in a terminal."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def display(view: object) -> None:
    sys.modules["IPython.display"].display(view)


def frame(**source: str) -> str:
    """The element for a page, given as its `src` or its `srcdoc`."""
    attributes = " ".join(f'{name}="{html.escape(value)}"' for name, value in source.items())
    return f'<iframe {attributes} title="robodiff" style="width: 100%; height: 480px; border: 0"></iframe>'
