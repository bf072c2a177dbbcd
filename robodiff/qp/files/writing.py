"""`write`: states a problem as QPS, so that it reads back exactly."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from robodiff._common.arrays import Array
from robodiff.qp.files import ranges
from robodiff.qp.files.named import NamedProblem
from robodiff.qp.files.saving import save
from robodiff.qp.problem import RANKS, Problem, batch_shape
from robodiff.qp.standard_form import HUGE_LIMIT

_FIXED_WIDTH = 8
_LONGEST_NAME = 255


def write(path: str | os.PathLike[str], problem: Problem) -> None:
    """Writes one problem as a QPS file, gzipped if the name ends in .gz. If it fails, an old file stays as it was.

    `read` gives back every number exactly, with the symmetric part of Q, and the names of a `NamedProblem`.

    Raises:
        ValueError: the format cannot hold the problem: a batch, a NaN, an infinite coefficient, a row of G whose
            limits cross, or an unfit name.
        OSError: the file cannot be written.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qp.Problem, but is a {type(problem).__name__}")
    if batch_shape(problem):
        raise ValueError(f"a file holds one problem, not a batch of {batch_shape(problem)}")
    if not isinstance(problem, NamedProblem):
        problem = NamedProblem(**{name: getattr(problem, name) for name in RANKS})
    _check_numbers(problem)
    _check_names(problem)
    try:
        save(Path(path), _lines(problem))
    except OSError as error:
        # The user knows nothing of the draft that the error names.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def _check_numbers(problem: Problem) -> None:
    for name in RANKS:
        array = getattr(problem, name)
        if array is not None:
            values = np.asarray(array.tocoo().data if sparse.issparse(array) else array)
            if np.isnan(values).any() or (name in ("Q", "q", "A", "b", "G") and np.isinf(values).any()):
                raise ValueError(f"{name} holds a NaN or an infinite coefficient, which a file cannot")


def _check_names(problem: NamedProblem) -> None:
    if not problem.name.isprintable() or len(problem.name) > _LONGEST_NAME:
        raise ValueError(f"the name {problem.name!r} must be at most {_LONGEST_NAME} printable characters")
    names = (*problem.variable_names, *problem.row_names)
    for name in names:
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable() and name == name.strip()):
            raise ValueError(
                f"the name {name!r} must be 1 to {_LONGEST_NAME} printable characters, with no space at either end"
            )
    spaced, longest = next((name for name in names if " " in name), None), max(names, key=len)
    if spaced and len(longest) > _FIXED_WIDTH:
        raise ValueError(
            f"the space in {spaced!r} needs fixed form, but {longest!r} is longer than its {_FIXED_WIDTH} characters"
        )


def _lines(problem: NamedProblem) -> Iterator[str]:
    variables, n = problem.variable_names, problem.q.shape[0]
    taken = set(problem.row_names)
    objective = next(name for count in itertools.count() if (name := f"OBJ{count or ''}") not in taken)
    sign = -1.0 if problem.maximize else 1.0
    rows = list(_rows(problem))

    yield f"NAME          {problem.name}".rstrip()
    if problem.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {objective}")
    yield from (f" {kind}  {name}" for name, kind, _, _ in rows)

    yield "COLUMNS"
    blocks = [_matrix(block) for block in (problem.A, problem.G) if block is not None]
    matrix = sparse.vstack(blocks, format="csc") if blocks else sparse.csc_array((0, n))
    for column, cost in enumerate(_vector(problem.q, n, 0.0)):
        entries = _entries(matrix, column)
        if cost or not entries:  # only an entry can declare a variable
            yield _record("", variables[column], objective, sign * cost + 0.0)
        yield from (_record("", variables[column], problem.row_names[row], value) for row, value in entries)

    yield "RHS"
    if problem.constant:
        yield _record("", "RHS", objective, -problem.constant)
    yield from (_record("", "RHS", name, rhs) for name, _, rhs, _ in rows if rhs)
    yield from _section("RANGES", (_record("", "RNG", name, width) for name, _, _, width in rows if width))
    yield from _section("BOUNDS", _bounds(problem))

    Q = _matrix(problem.Q)
    triangle = sparse.csc_array(sparse.tril(Q + (Q.T - Q) / 2))
    products = (
        _record("", variables[column], variables[row], sign * value)
        for column in range(n)
        for row, value in _entries(triangle, column)
    )
    yield from _section("QUADOBJ", products)
    yield "ENDATA"


def _rows(problem: NamedProblem) -> Iterator[tuple[str, str, float, str]]:
    """The name, type, right-hand side and range of each row."""
    p = 0 if problem.A is None else problem.A.shape[0]
    for name, value in zip(problem.row_names[:p], _vector(problem.b, p, 0.0), strict=True):
        yield name, "E", value, ""
    names = problem.row_names[p:]
    lowers, uppers = _vector(problem.h_lower, len(names), -np.inf), _vector(problem.h, len(names), np.inf)
    for name, lower, upper in zip(names, lowers, uppers, strict=True):
        if lower <= -HUGE_LIMIT:
            yield name, "L", upper, ""
        elif upper >= HUGE_LIMIT:
            yield name, "G", lower, ""
        elif lower > upper:
            raise ValueError(f"the limits of row {name!r} cross, which the format cannot state: split it in two rows")
        elif abs(lower) < abs(upper):  # from the smaller end, readers that add in binary lose the least
            yield name, "G", lower, ranges.width(lower, upper)
        else:
            yield name, "L", upper, ranges.width(lower, upper)


def _bounds(problem: NamedProblem) -> Iterator[str]:
    names = problem.variable_names
    lowers, uppers = _vector(problem.lb, len(names), -np.inf), _vector(problem.ub, len(names), np.inf)
    for name, lower, upper in zip(names, lowers, uppers, strict=True):
        has_lower, has_upper = lower > -HUGE_LIMIT, upper < HUGE_LIMIT
        if lower == upper:
            yield _record("FX", "BND", name, lower)
            continue
        if not has_lower:
            yield _record("MI" if has_upper else "FR", "BND", name, "")
        elif lower != 0 or upper < 0:  # a negative upper bound would cancel the default of zero
            yield _record("LO", "BND", name, lower)
        if has_upper:
            yield _record("UP", "BND", name, upper)


def _record(kind: str, first: str, second: str, value: float | str) -> str:
    """A line that is in free form if the names hold no spaces, and keeps to the fixed columns if they are short."""
    if isinstance(value, float):
        value = repr(value).replace("inf", "1e+30").removesuffix(".0")
    return f" {kind:2} {first:8}  {second:8}  {value}".rstrip()


def _section(header: str, lines: Iterator[str]) -> Iterator[str]:
    for first in lines:
        yield from (header, first)
        yield from lines


def _matrix(array: Array) -> sparse.csc_array:
    matrix = sparse.csc_array(array if sparse.issparse(array) else np.asarray(array), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _vector(array: Array, size: int, default: float) -> list[float]:
    return [default] * size if array is None else np.asarray(array, np.float64).tolist()


def _entries(matrix: sparse.csc_array, column: int) -> list[tuple[int, float]]:
    span = slice(matrix.indptr[column], matrix.indptr[column + 1])
    return list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
