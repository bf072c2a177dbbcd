"""The examples in the README and the docs run as they stand, and print what they say."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import run_examples

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


# A page's blocks build on each other. Each of the README's stands alone.
EXAMPLES = {f"README {index}": block for index, block in enumerate(blocks(ROOT / "README.md"), 1)}
EXAMPLES |= {page.name: "\n".join(blocks(page)) for page in sorted(ROOT.glob("docs/*.md")) if blocks(page)}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_says(name, tmp_path):
    """In a process of its own, where JAX has its default of float32."""
    assert "# prints" in EXAMPLES[name]
    command = [sys.executable, "-P", run_examples.__file__]
    result = subprocess.run(command, input=EXAMPLES[name], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr


def test_a_wrong_quotation_is_caught():
    assert not run_examples.run("print('SOLVED', [0.276, 2.0])  # prints SOLVED 0.28 2, and more words")
    for quoted in ("FAILED 0.28 2", "SOLVED 0.26 2", "SOLVED 0.28 3", "SOLVED 0.28"):
        assert run_examples.run(f"print('SOLVED', [0.276, 2.0])  # prints {quoted}")
