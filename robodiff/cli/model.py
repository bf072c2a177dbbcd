"""The options that load a model file, for the commands that take one."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from robodiff.cli import options
from robodiff.cli.messages import UsageError, blaming_input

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
    options.check_file(path, "model")
    given = {
        "floating_base": arguments.floating_base,
        "floor": arguments.floor,
        "actuators": arguments.actuators,
        "package_dirs": arguments.package_dir,
    }
    urdf_options = {name: value for name, value in given.items() if value}
    with blaming_input():
        if _is_urdf(path):
            return contact.Scene.from_urdf(path, ignore=arguments.ignore, **urdf_options)
        if urdf_options:
            raise UsageError(f"--floating-base, --floor, --actuators and --package-dir are for URDF, but {path} is not")
        return contact.Scene.from_mjcf(path, ignore=arguments.ignore)


def _is_urdf(path: Path) -> bool:
    """Goes by the first tag, or by the suffix if there is none. Without its zero bytes, UTF-16 has plain tags."""
    tag = re.search(rb"<(\w+)", re.sub(rb"(?s)<!--.*?-->", b"", path.read_bytes().replace(b"\0", b"")))
    return tag[1] == b"robot" if tag else path.suffix.lower() == ".urdf"
