"""The examples in the README and the docs run as they stand."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
MODEL = '<mujoco><worldbody><body><freejoint/><geom size="0.1"/></body></worldbody></mujoco>'


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("robot.xml").write_text(MODEL)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.parametrize(
    ("index", "quoted"),
    [(0, r"^\[ *1\. +-?0\. +-?0\.\]"), (1, r"^SOLVED "), (2, r"^-\d\.\d+$")],
    ids=["qp", "mpc", "contact"],
)
def test_each_example_in_the_readme_runs_alone(index, quoted, capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert len(blocks) == 3
    with np.printoptions(precision=6, suppress=True):
        exec(blocks[index], {})
    assert re.search(quoted, capsys.readouterr().out)
