"""Collects the entries of a sparse matrix, and finds the line of any that repeats or lacks its mirror image."""

from array import array
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from robodiff.qp.files import refusals
from robodiff.qp.files.refusals import Malformed, TooLarge, quoted


class Entries:
    def __init__(self) -> None:
        # Typed arrays take a fifth of the memory of lists.
        self._rows, self._columns, self._lines, self._values = array("i"), array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        if len(self._values) >= refusals.MOST_ENTRIES:
            raise TooLarge("entries in one matrix", refusals.MOST_ENTRIES)
        self._rows.append(row)
        self._columns.append(column)
        self._values.append(value)
        self._lines.append(line)

    def matrix(self, row_names: Sequence[str], column_names: Sequence[str]) -> sparse.csr_array:
        """The entries as they stand. Other programs add repeats, or keep the first or the last, so none is taken."""
        rows, columns = np.asarray(self._rows), np.asarray(self._columns)
        shape = len(row_names), len(column_names)
        self._refuse(_repeats(rows, columns), "is given twice", row_names, column_names)
        matrix = sparse.csr_array((np.asarray(self._values), (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def symmetric_matrix(self, section: str, names: Sequence[str]) -> sparse.csr_array:
        """Q, from one triangle for QUADOBJ, from both for QMATRIX, and in either way for QSECTION."""
        matrix = self.matrix(names, names)
        rows, columns = np.asarray(self._rows), np.asarray(self._columns)
        mirrored = _repeats(np.minimum(rows, columns), np.maximum(rows, columns))
        if section == "QMATRIX" or (section == "QSECTION" and mirrored.any()):
            unequal = np.isin(_keys(rows, columns), _keys(*(matrix != matrix.T).nonzero()))
            cause = f"has no equal mirror image: make {section} symmetric, or list one triangle under QUADOBJ"
            self._refuse(unequal, cause, names, names)
            return matrix
        cause = "mirrors an earlier one: list one triangle, or both under QMATRIX"
        self._refuse(mirrored, cause, names, names)
        return sparse.csr_array(matrix + sparse.triu(matrix, 1).T + sparse.tril(matrix, -1).T)

    def _refuse(self, wrong: np.ndarray, cause: str, row_names: Sequence[str], column_names: Sequence[str]) -> None:
        if wrong.any():
            first = int(wrong.argmax())
            row, column = row_names[self._rows[first]], column_names[self._columns[first]]
            raise Malformed(f"the entry for {quoted(row)} and {quoted(column)} {cause}", self._lines[first])


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return columns.astype(np.int64) << 32 | rows


def _repeats(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whether each entry has the place of an earlier one."""
    repeats = np.ones(rows.size, bool)
    repeats[np.unique(_keys(rows, columns), return_index=True)[1]] = False
    return repeats
