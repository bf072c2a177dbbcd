"""The options that load a model file, for the commands that take one."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from robodiff.cli.errors import UsageError

if TYPE_CHECKING:
    from robodiff import contact


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="an MJCF or URDF file")
    group = parser.add_argument_group("loading the model")
    group.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="FEATURE",
        help="drop a feature that is refused; may be repeated",
    )
    group.add_argument("--floating-base", action="store_true", help="URDF: give the root link a free joint")
    group.add_argument("--floor", action="store_true", help="URDF: add a floor at z = 0")
    group.add_argument(
        "--actuators", choices=("motor", "position"), help="URDF: what drives each joint (default: motor)"
    )
    group.add_argument(
        "--package-dir", action="append", type=Path, metavar="DIR", help="URDF: where to look for package:// meshes"
    )


def load(arguments: argparse.Namespace) -> "contact.Scene":
    from robodiff import contact

    path = arguments.model
    if not path.is_file():
        raise UsageError(f"there is no model file {path}")
    options = {"floating_base": arguments.floating_base, "floor": arguments.floor, "actuators": arguments.actuators}
    options = {name: value for name, value in (options | {"package_dirs": arguments.package_dir}).items() if value}
    is_urdf = path.suffix.lower() == ".urdf" or b"<robot" in path.read_bytes()
    if options and not is_urdf:
        raise UsageError(f"--floating-base, --floor, --actuators and --package-dir are for URDF, but {path} is not")
    try:
        if is_urdf:
            return contact.Scene.from_urdf(path, ignore=arguments.ignore, **options)
        return contact.Scene.from_mjcf(path, ignore=arguments.ignore)
    except ValueError as error:
        raise UsageError(str(error)) from error


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"must be a positive number, but is {text}")
    return float(text)
