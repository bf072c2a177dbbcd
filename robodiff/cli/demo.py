"""`robodiff demo`: list the demos, or run one."""

import argparse
import ast
import importlib
import pkgutil
from importlib.util import find_spec
from pathlib import Path

from robodiff.cli import options
from robodiff.cli.messages import UsageError, telling_of_compilation

SUMMARY = "run a demo, or list them"
DETAILS = "Play a demo in real time in the browser, or list the demos. Each ends by itself."
EXAMPLES = ("demo balance", "demo", "demo stack --headless --out stack")

_PACKAGE = "robodiff.demos"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the demo to run; leave it out to list them")
    parser.add_argument("--headless", action="store_true", help="run at full speed, with no server or browser")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write an .html replay and .png plots here (default: out/NAME with --headless, otherwise no files)",
    )


def run(arguments: argparse.Namespace) -> int:
    modules = _discover()
    if arguments.name is None:
        if arguments.headless or arguments.out:
            raise UsageError(f"name the demo to run. The demos are: {', '.join(modules)}")
        width = max(map(len, modules))
        for name, module in modules.items():
            print(f"{name:{width}}  {_summary(module)}")
        return 0
    if arguments.name not in modules:
        raise UsageError(f"there is no demo named {arguments.name!r}. The demos are: {', '.join(modules)}")
    out = arguments.out or (Path("out", arguments.name) if arguments.headless else None)
    if out is not None:
        options.prepare_out(out)
    with telling_of_compilation():
        return importlib.import_module(modules[arguments.name]).main(headless=arguments.headless, out=out)


def _discover() -> dict[str, str]:
    """Each demo's module name, under its name on the command line."""
    if find_spec(_PACKAGE) is None:
        raise ImportError("robodiff was imported from its source folder, which has no demos: run from another folder")
    folders = importlib.import_module(_PACKAGE).__path__
    names = sorted(module.name for module in pkgutil.iter_modules(folders) if not module.name.startswith("_"))
    return {name.replace("_", "-"): f"{_PACKAGE}.{name}" for name in names}


def _summary(module: str) -> str:
    """The first line of a module's docstring. Importing the module for it would take seconds."""
    spec = find_spec(module)
    source = Path(spec.origin).read_bytes() if spec and spec.origin else b""
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
