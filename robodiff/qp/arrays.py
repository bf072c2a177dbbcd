"""A workspace's own copy of a problem, in the layout that its kernel reads."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from robodiff.arrays import Array
from robodiff.qp.problem import Problem, as_real_array, check_names, is_sparse
from robodiff.qp.stacked import Stacked, row_blocks, stack_limits

_MATRICES = ("Q", "A", "G")


class Arrays:
    """The stacked data, in float64, and the way to change them by the names of `Problem`.

    Attributes:
        data: the matrices are NumPy arrays or, if the problem is sparse, compressed columns; C is then a list.
        matrices_changed: set by `update`, for the owner to clear.
        pattern_changed: likewise, if `data` got new sparse matrices where the kernel still reads the old.
    """

    def __init__(self, problem: Problem) -> None:
        self.is_sparse = is_sparse(problem)
        self.matrices_changed = self.pattern_changed = False
        n = problem.q.size
        matrices = {name: getattr(problem, name) for name in _MATRICES if getattr(problem, name) is not None}
        self._shapes = {name: matrix.shape for name, matrix in matrices.items()}
        Q: Array
        C: Array
        if self.is_sparse:
            self._columns = {name: _copy_columns(matrix) for name, matrix in matrices.items()}
            Q, *C = self._columns.values()
        else:
            Q, *blocks = matrices.values()
            Q, C = np.array(Q, np.float64, order="C"), np.ascontiguousarray(np.concatenate([*blocks, np.zeros((0, n))]))
        self.data = data = Stacked(Q, C, *(np.array(v, np.float64) for v in (problem.q, *stack_limits(problem, np))))

        # Where each array lives in the stacked data.
        equalities, general, bounds = row_blocks(problem).values()
        self._views: dict[str, tuple[np.ndarray, ...]] = {"q": (data.q,)}
        if problem.A is not None:
            self._views["b"] = data.lower[equalities], data.upper[equalities]
        if problem.G is not None:
            self._views |= {"h": (data.upper[general],), "h_lower": (data.lower[general],)}
        if bounds.stop > bounds.start:
            self._views |= {"lb": (data.lower[bounds],), "ub": (data.upper[bounds],)}
        self._shapes |= {name: views[0].shape for name, views in self._views.items()}
        if not self.is_sparse:
            self._views |= {"Q": (Q,), "A": (C[equalities],), "G": (C[general],)}

    def update(self, arrays: dict[str, Array]) -> None:
        """If any array is refused, none changes."""
        checked = [(name, self._checked(name, value)) for name, value in arrays.items()]
        for name, value in checked:
            self.matrices_changed |= name in _MATRICES
            if self.is_sparse and name in _MATRICES:
                self._update_sparse(name, _copy_columns(value))
            for view in self._views.get(name, ()):
                view[...] = value

    def _checked(self, name: str, value: Array) -> Any:
        shape = self._shapes.get(name)
        if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
            return value
        if shape is None:
            check_names([name])
            raise ValueError(f"the workspace was made without {name}; it has {', '.join(self._shapes)}")
        array = as_real_array(name, value, keep_sparse=self.is_sparse and name in _MATRICES)
        if len(shape) == 2 and (1, *array.shape) == shape:
            return array.reshape(shape)
        if array.shape != shape and not (array.ndim == 0 and len(shape) == 1):
            raise ValueError(f"{name} must keep its shape {shape}, but has {array.shape}")
        return array

    def _update_sparse(self, name: str, new: "_Columns") -> None:
        old = self._columns[name]
        if np.array_equal(old.starts, new.starts) and np.array_equal(old.rows, new.rows):
            old.values[...] = new.values
        else:
            self._columns[name] = new
            Q, *C = self._columns.values()
            self.data = self.data._replace(Q=Q, C=C)
            self.pattern_changed = True


class _Columns(NamedTuple):
    height: int
    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def _copy_columns(matrix: Array) -> _Columns:
    if not sparse.issparse(matrix):
        matrix = sparse.csc_array(np.asarray(matrix))
    return _Columns(
        matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(np.float64)
    )
