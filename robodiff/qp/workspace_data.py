"""A workspace's own copy of a problem, in the layout that its kernel reads."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from robodiff import native
from robodiff._common.arrays import Array, as_real_array
from robodiff.qp.problem import Problem, batch_shape, check_names, is_sparse
from robodiff.qp.standard_form import row_blocks

MATRICES = ("Q", "A", "G")
_VECTORS = ("q", "b", "h", "h_lower", "lb", "ub")
# With more, a sparse factorization tends to fill in, and then loses to the dense one and its updates.
_MOST_ENTRIES_PER_ROW = 5

# Q, C, q, lower and upper as in `StandardForm`, in float64, and the number of equalities. Of a sparse problem, Q is in
# compressed columns and C is a list of such blocks.
Data = tuple[Any, ...]


def copy_stacked(problem: Problem) -> Data:
    """A copy of one problem, which a kernel's constructor takes as its arguments."""
    kernels = native.kernels()
    matrices = kernels.stack_matrices(problem.Q, problem.A, problem.G)
    vectors = kernels.stack_vectors(problem.q, problem.b, problem.h, problem.h_lower, problem.lb, problem.ub)
    if matrices and vectors:
        return matrices + vectors
    if batch_shape(problem):
        raise ValueError(f"a Workspace holds one problem, not a batch of {batch_shape(problem)}: use qp.solve")
    if is_sparse(problem):
        Q, *C = [_copy_columns(matrix) for matrix in (problem.Q, problem.A, problem.G) if matrix is not None]
        matrices = Q, C
    return (matrices or kernels.stack_matrices(*_from_jax(problem, MATRICES))) + (
        vectors or kernels.stack_vectors(*_from_jax(problem, _VECTORS))
    )


def copy_if_thin(problem: Problem) -> Data | None:
    """The same in the sparse form, if the matrices are NumPy arrays that are nearly all zeros."""
    matrices = [matrix for matrix in (problem.Q, problem.A, problem.G) if matrix is not None]
    if batch_shape(problem) or any(type(matrix) is not np.ndarray for matrix in matrices):
        return None
    masks = [matrix != 0 for matrix in matrices]
    if sum(map(np.count_nonzero, masks)) > _MOST_ENTRIES_PER_ROW * sum(map(len, matrices)):
        return None
    Q, *C = map(_compress, matrices, masks)
    return Q, C, *native.kernels().stack_vectors(*_from_jax(problem, _VECTORS))


def with_dense_matrices(data: Data) -> Data:
    """The dense form of sparse data. The vectors are shared."""
    cost, blocks, q = data[:3]
    Q, *C = (
        sparse.csc_array((block.values, block.rows, block.starts), (block.height, q.size)).toarray(order="C")
        for block in (cost, *blocks)
    )
    return Q, np.concatenate([*C, np.zeros((0, q.size))]), *data[2:]


def _from_jax(problem: Problem, names: tuple[str, ...]) -> list[np.ndarray | None]:
    return [None if (array := getattr(problem, name)) is None else np.asarray(array) for name in names]


class Arrays:
    """The way to change the data of `copy_stacked` by the names of `Problem`.

    Attributes:
        data: changed in place, unless a sparse matrix gets a new pattern. Then it is a new tuple.
    """

    def __init__(self, problem: Problem, data: Data) -> None:
        self.data, self._is_sparse = data, type(data[0]) is _Columns
        Q, C, q, lower, upper, _ = data
        self._shapes = {name: matrix.shape for name in MATRICES if (matrix := getattr(problem, name)) is not None}
        if self._is_sparse:
            self._columns = dict(zip(self._shapes, (Q, *C), strict=True))

        # Where each array lives in the standard form.
        equalities, general, bounds = row_blocks(problem).values()
        self._views: dict[str, tuple[np.ndarray, ...]] = {"q": (q,)}
        if problem.A is not None:
            self._views["b"] = lower[equalities], upper[equalities]
        if problem.G is not None:
            self._views |= {"h": (upper[general],), "h_lower": (lower[general],)}
        if bounds.stop > bounds.start:
            self._views |= {"lb": (lower[bounds],), "ub": (upper[bounds],)}
        self._shapes |= {name: views[0].shape for name, views in self._views.items()}
        if not self._is_sparse:
            self._views |= {"Q": (Q,), "A": (C[equalities],), "G": (C[general],)}

    def update(self, arrays: dict[str, Array]) -> None:
        """If any array is refused, none changes."""
        checked = [(name, self._checked(name, value)) for name, value in arrays.items()]
        for name, value in checked:
            if self._is_sparse and name in MATRICES:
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
        array = as_real_array(name, value, keep_sparse=self._is_sparse and name in MATRICES)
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
            self.data = (Q, C, *self.data[2:])


class _Columns(NamedTuple):
    height: int
    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def _copy_columns(matrix: Array) -> _Columns:
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
        return _compress(matrix, matrix != 0)
    return _Columns(
        matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(np.float64)
    )


def _compress(matrix: Array, is_entry: Array) -> _Columns:
    """Many times quicker than SciPy's conversion."""
    height, width = matrix.shape
    rows, columns = np.divmod(np.flatnonzero(is_entry), width)
    order = columns.argsort(kind="stable")
    rows, columns = rows[order], columns[order]
    starts = columns.searchsorted(np.arange(width + 1))
    return _Columns(height, starts.astype(np.int32), rows.astype(np.int32), matrix[rows, columns].astype(np.float64))
