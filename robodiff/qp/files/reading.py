"""`read`: finds the form of a file, and reports what is wrong with it."""

import contextlib
import os
import warnings
from typing import Any

from robodiff.qp.files import fields, text
from robodiff.qp.files.model import Model, build
from robodiff.qp.files.named import NamedProblem
from robodiff.qp.files.parser import Parser
from robodiff.qp.files.refusals import Malformed, TooLarge


def read(path: str | os.PathLike[str]) -> NamedProblem:
    """Reads an MPS or QPS file, in fixed or free form, gzipped or not. See docs/files.md.

    Equality rows go to A and the others to G, each in the file's order. A block with no rows is None. The suffix
    matters only if it is .sif or .sif.gz, for SIF has its own defaults beside a lone bound of UP 0 or MI.

    Raises:
        ValueError: the file is malformed, too large, or not a continuous QP. The message has the line and the cause.
        OSError: the file cannot be opened.

    Warns:
        UserWarning: part of the file is unused, or was read by a convention on which programs differ.
    """
    name = os.fsdecode(path)
    try:
        with text.open_bytes(path) as stream:
            model = _parse(stream, is_sif=name.lower().endswith((".sif", ".sif.gz")))
        problem = build(model)
    except Malformed as error:
        raise ValueError(f"{name}, line {error.line}: {error}") from None
    for note, line in model.notes.items():
        warnings.warn(f"{name}, line {line}: {note}", stacklevel=2)
    return problem


def _parse(stream: Any, is_sif: bool) -> Model:
    """Nothing in a file tells its form. Free form reads a fixed file too, unless its names hold spaces.

    The form is chosen for the whole file, so that a broken line of a free file cannot pass for a fixed one.
    """
    failures = []
    for split in (fields.split_free, fields.split_fixed):
        parser = Parser(split, is_sif)
        try:
            with contextlib.closing(text.lines(stream)) as lines:
                return parser.parse(lines)
        except Malformed as error:
            error.line = error.line or parser.line
            if isinstance(error, TooLarge):
                raise
            failures.append((parser.line, str(error), error.line))
    (free_progress, free_cause, free_line), (fixed_progress, fixed_cause, fixed_line) = failures
    if fixed_progress > free_progress:
        raise Malformed(f"{fixed_cause} (read by fixed columns, as line {free_line} is not in free form)", fixed_line)
    raise Malformed(free_cause, free_line)
