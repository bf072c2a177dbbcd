"""What a file has stated, and the problem that this means."""

import dataclasses
import math

import numpy as np
from scipy import sparse

from robodiff._common.arrays import Array
from robodiff.qp.files import ranges
from robodiff.qp.files.entries import Entries
from robodiff.qp.files.named import NamedProblem
from robodiff.qp.files.refusals import Malformed, quoted
from robodiff.qp.standard_form import HUGE_LIMIT


@dataclasses.dataclass
class Model:
    """Rows and columns go by their index in the file. Rows of type N count among them."""

    name: str = ""
    maximize: bool = False
    objective: int | None = None
    rows: dict[str, int] = dataclasses.field(default_factory=dict)
    kinds: list[str] = dataclasses.field(default_factory=list)
    columns: dict[str, int] = dataclasses.field(default_factory=dict)
    linear: Entries = dataclasses.field(default_factory=Entries)
    quadratic: Entries = dataclasses.field(default_factory=Entries)
    quadratic_section: str = ""
    rhs: dict[int, float] = dataclasses.field(default_factory=dict)
    ranges: dict[int, tuple[str, int]] = dataclasses.field(default_factory=dict)  # the number's text, and its line
    lower: dict[int, float] = dataclasses.field(default_factory=dict)
    upper: dict[int, float] = dataclasses.field(default_factory=dict)
    # Where a convention was followed that the author may not expect: the first line, by message.
    notes: dict[str, int] = dataclasses.field(default_factory=dict)


def build(model: Model) -> NamedProblem:
    row_names, variable_names = list(model.rows), list(model.columns)
    n = len(variable_names)
    matrix = model.linear.matrix(row_names, variable_names)
    Q = model.quadratic.symmetric_matrix(model.quadratic_section, variable_names)
    q, constant = np.zeros(n), 0.0
    if model.objective is not None:
        q, constant = matrix[[model.objective]].toarray()[0], 0.0 - model.rhs.get(model.objective, 0.0)

    kinds = np.array(model.kinds, "U1")
    lower, upper = _row_limits(model, kinds, row_names)
    is_equality = (kinds == "E") & (lower == upper)
    equalities, others = np.flatnonzero(is_equality), np.flatnonzero(~is_equality & (kinds != "N"))
    blocks: dict[str, Array] = {}
    if equalities.size:
        blocks |= {"A": sparse.csc_array(matrix[equalities]), "b": upper[equalities]}
    if others.size:
        blocks |= {"G": sparse.csc_array(matrix[others]), "h": _open(upper[others]), "h_lower": _open(lower[others])}

    return NamedProblem(
        sparse.csc_array(-Q if model.maximize else Q),
        0.0 - q if model.maximize else q,
        **blocks,
        lb=_open(_vector(model.lower, np.zeros(n))),
        ub=_open(_vector(model.upper, np.full(n, np.inf))),
        name=model.name,
        variable_names=variable_names,
        row_names=[row_names[row] for row in (*equalities, *others)],
        constant=constant,
        maximize=model.maximize,
    )


def _row_limits(model: Model, kinds: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    rhs = _vector(model.rhs, np.zeros(kinds.size))
    lower, upper = np.where(kinds == "L", -np.inf, rhs), np.where(kinds == "G", np.inf, rhs)
    for row, (text, line) in model.ranges.items():
        if kinds[row] != "N":
            if math.isinf(rhs[row]):
                raise Malformed(f"row {quoted(names[row])} has a range, but its right-hand side is infinite", line)
            lower[row], upper[row] = ranges.row_limits(kinds[row], float(rhs[row]), text)
    return lower, upper


def _vector(given: dict[int, float], defaults: np.ndarray) -> np.ndarray:
    defaults[list(given)] = list(given.values())
    return defaults


def _open(values: np.ndarray) -> np.ndarray:
    """Files write infinity as 1e20 or 1e30."""
    return np.where(np.abs(values) >= HUGE_LIMIT, np.copysign(np.inf, values), values)
