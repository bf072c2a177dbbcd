"""Every threshold has a name, and one that both back ends have has one value."""

import ast
import importlib
import pkgutil
import re
from collections import defaultdict
from pathlib import Path

import pytest

from robodiff._common.thresholds import Threshold

SOURCE = Path(__file__).parents[1] / "robodiff"
PLAIN = {0, 0.25, 0.5, 1, 2, 3, 4, 6, 64}  # as formulas have them


def native_lines(*folders):
    for folder in folders:
        for path in SOURCE.glob(f"native/src/{folder}/*"):
            yield from ((path.name, line.partition("//")[0]) for line in path.read_text("utf-8").splitlines())


def python_thresholds(package):
    for module in pkgutil.walk_packages([str(SOURCE / package)], f"robodiff.{package}."):
        for name, value in vars(importlib.import_module(module.name)).items():
            if name.isupper() and isinstance(value, Threshold | int | float):
                yield name.lstrip("_"), value.float64 if isinstance(value, Threshold) else value


@pytest.mark.parametrize(
    ("package", "folders", "least"),
    [("qp", ["qp", "kkt"], 75), ("mpc", ["mpc"], 1), ("contact", ["contact", "collision", "rigid"], 25)],
)
def test_twins_have_equal_thresholds(package, folders, least):
    """kLeastMu in C++ is LEAST_MU in Python."""
    native = defaultdict(set)
    for _, line in native_lines(*folders):
        for name, value in re.findall(r"\bk([A-Z]\w*) = ([\d.e+-]+)[,;]", line):
            native[re.sub("(?<=.)(?=[A-Z])", "_", name).upper()].add(float(value))
    shared = {(name, value) for name, value in python_thresholds(package) if name in native}
    assert not {(name, value) for name, value in shared if value not in native[name]}
    assert len(shared) >= least


def test_no_function_in_python_holds_an_unnamed_threshold():
    def literals(node):
        if isinstance(node, ast.Constant) and type(node.value) is float and node.value not in PLAIN:
            yield node.lineno
        elif not isinstance(node, ast.JoinedStr | ast.arguments):  # units in a message, and public defaults
            for child in ast.iter_child_nodes(node):
                yield from literals(child)

    unnamed = [
        (path.name, line)
        for path in SOURCE.rglob("*.py")
        if not {"viz", "cli", "loading"} & set(path.relative_to(SOURCE).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef)
        for line in literals(node)
    ]
    assert not unnamed


def test_no_function_in_cpp_holds_an_unnamed_threshold():
    unnamed = [
        (name, line)
        for name, line in native_lines("*")
        if not re.search(r"(?<!if )constexpr", line)
        for number in re.findall(r"(?<![\w.])\d+(?:\.\d*(?:e[+-]?\d+)?|e[+-]?\d+)", line)
        if float(number) not in PLAIN
    ]
    assert not unnamed
