"""A hook for MkDocs. It makes the home page from the README, and a page of the API reference for each package."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PACKAGES = "qp", "mpc", "rigid", "contact", "collision", "ik", "smoothing", "trajopt", "bilevel", "estimation", "viz"
REFERENCE = {f"reference/{name}.md": f"robodiff.{name}" for name in (*PACKAGES, "Pose")}


def on_config(config: Any) -> None:
    config.nav.append({"API reference": list(REFERENCE)})


def on_files(files: Files, config: Any) -> None:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for page, name in REFERENCE.items():
        files.append(File.generated(config, page, content=f"# {name}\n\n::: {name}\n"))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The benchmarks find their tables by comments, which here would keep the next lines from being read as one."""
    markdown = re.sub(r"^<!-- (table \w+|end) -->$", "", markdown, flags=re.MULTILINE)
    # On the disk, a name links to its source. Here it links to its entry in the reference.
    source = r"\[`(\w+)`\]\(\.\./robodiff/(\w+)/[\w/]+\.py\)"
    return re.sub(source, r"[`\1`][robodiff.\2.\1]", markdown)
