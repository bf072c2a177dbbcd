"""Checks on the options that several commands have."""

import argparse
import math
import tempfile
from pathlib import Path

from robodiff.cli.messages import UsageError


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number such as 0.5 or 1e-3, but is {text!r}") from None


def positive(text: str) -> float:
    if not 0 < number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, but is {text}")
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, zero or more, but is {text!r}")
    return int(text)


def check_file(path: Path, kind: str) -> None:
    if path.is_dir():
        raise UsageError(f"{path} is a folder: name a {kind} file")
    if not path.is_file():
        raise UsageError(f"there is no {kind} file {path}")


def prepare_out(folder: Path) -> None:
    """Creates the folder and tries writing in it, so that a bad one is reported before the work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise UsageError(f"cannot write to {folder}: {reason}. Choose another folder with --out.") from error
