import gc
import importlib.util
from pathlib import Path

import jax
import pytest

from benchmarks import datasets
from robodiff import native

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--kernels", type=Path, help="an extension module to test in place of the installed kernels")


def pytest_configure(config):
    gc.set_threshold(100_000, 50, 100)  # tracing makes millions of small objects
    if path := config.getoption("kernels"):
        spec = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        native.kernels = lambda: module


@pytest.fixture
def public_data():
    """Finds a public test set by name, or skips the test."""

    def find(name):
        directory = datasets.folder(name)
        if directory is None:
            pytest.skip(f"set ROBODIFF_DATA to a folder that holds {name}")
        return directory

    return find


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Compiling is most of the suite's time, so tests that can share compiled functions go to one worker.
    for item in items:
        solver = getattr(item, "callspec", None) and item.callspec.params.get("solver")
        item.add_marker(pytest.mark.xdist_group(str(solver or item.path)))
