"""A quadratic program, as the user states it."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robodiff._common.arrays import Array, EitherArray, MatrixLike, OptionalArray, as_real_array

# The names of a problem's arrays, and how many axes each has in a single problem.
RANKS = {"Q": 2, "q": 1, "A": 2, "b": 1, "G": 2, "h": 1, "h_lower": 1, "lb": 1, "ub": 1}

_FLOAT64 = np.dtype(np.float64)


@jax.tree_util.register_pytree_with_keys_class
class Problem:
    """Minimise x'Qx/2 + q'x with A x = b, h_lower <= G x <= h and lb <= x <= ub. A pytree.

    Any block may be left out, and a limit of magnitude 1e19 or more is infinite. A scalar stands for a vector of
    that value, and a flat A or G for one row. Leading axes make a batch; they broadcast against each other.
    All arrays take one floating type: the widest that the arguments have, or float64 if none has any.
    Q, A and G may be SciPy sparse matrices, which stay sparse; such a problem is solved outside jit, one at a time.

    Args:
        Q: (n, n), positive semidefinite; its symmetric part is used. None for a linear program.
        q: (n,).
        A: (p, n).
        b: (p,).
        G: (m, n).
        h: (m,).
        h_lower: (m,).
        lb: (n,).
        ub: (n,).

    Raises:
        ValueError: an argument has the wrong shape, or lacks its partner.
    """

    Q: EitherArray
    q: EitherArray
    A: OptionalArray
    b: OptionalArray
    G: OptionalArray
    h: OptionalArray
    h_lower: OptionalArray
    lb: OptionalArray
    ub: OptionalArray

    def __init__(
        self,
        Q: MatrixLike | None,
        q: ArrayLike,
        A: MatrixLike | None = None,
        b: ArrayLike | None = None,
        G: MatrixLike | None = None,
        h: ArrayLike | None = None,
        h_lower: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
    ) -> None:
        given: dict[str, Array]
        given = {"Q": Q, "q": q, "A": A, "b": b, "G": G, "h": h, "h_lower": h_lower, "lb": lb, "ub": ub}
        if _is_in_final_form(given.values()):
            vars(self).update({name: None if array is None else array.copy() for name, array in given.items()})
            return
        present = {name: value for name, value in given.items() if value is not None}
        _check_partners(present)
        arrays = {name: as_real_array(name, value, keep_sparse=RANKS[name] == 2) for name, value in present.items()}
        # Python's own numbers have no type of their own to impose.
        dtype = _common_dtype(
            a for name, a in arrays.items() if hasattr(present[name], "dtype") or isinstance(a, jax.Array)
        )
        arrays = _fit_shapes({name: _cast(array, dtype) for name, array in arrays.items()})
        vars(self).update(dict.fromkeys(RANKS) | arrays)
        batch_shape(self)

    def replace(self, **arrays: MatrixLike | None) -> Self:
        """A copy with some arrays exchanged, such as `problem.replace(q=q)`."""
        check_names(arrays)
        merged: dict[str, Array] = {name: getattr(self, name) for name in RANKS} | arrays
        checked = Problem(**merged)
        result = copy.copy(self)
        vars(result).update(vars(checked))
        return result

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Problem does not change: use problem.replace({name}=...)")

    def __repr__(self) -> str:
        shapes = (
            f"{name}={getattr(value, 'shape', value)}" for name in RANKS if (value := getattr(self, name)) is not None
        )
        return f"Problem({', '.join(shapes)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in RANKS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Array]) -> Self:
        # JAX rebuilds pytrees around things that are no arrays, so this must not check them.
        problem = object.__new__(cls)
        vars(problem).update(zip(RANKS, leaves, strict=True))
        return problem


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in RANKS:
            raise TypeError(f"a problem has no array {name!r}; it has {', '.join(RANKS)}")


def is_sparse(problem: Problem) -> bool:
    return sparse.issparse(problem.Q) or sparse.issparse(problem.A) or sparse.issparse(problem.G)


def batch_shape(problem: Problem) -> tuple[int, ...]:
    """The leading axes of a batch of problems; () for a single one."""
    shape: tuple[int, ...] = ()
    for name, rank in RANKS.items():
        array = getattr(problem, name)
        if array is not None and array.ndim > rank:
            try:
                shape = np.broadcast_shapes(shape, array.shape[:-rank])
            except ValueError:
                raise ValueError(f"{name} has batch axes {array.shape[:-rank]}, but others have {shape}") from None
    return shape


def _is_in_final_form(arrays: Iterable[Array]) -> bool:
    """Whether these are the float64 NumPy arrays of one valid problem. Such need no conversion."""
    shapes: list[Any] = []
    for array in arrays:
        if array is not None and (type(array) is not np.ndarray or array.dtype != _FLOAT64 or not array.ndim):
            return False
        shapes.append(None if array is None else array.shape)
    Q, q, A, b, G, h, h_lower, lb, ub = shapes
    if q is None or q == (0,) or len(q) != 1 or q + q != Q or lb not in (None, q) or ub not in (None, q):
        return False
    rows = h or h_lower
    has_equalities_right = A is None if b is None else len(b) == 1 and b + q == A
    has_rows_right = G is None if rows is None else len(rows) == 1 and rows + q == G and h_lower in (None, rows)
    return has_equalities_right and has_rows_right


def _common_dtype(values: Iterable[Array]) -> np.dtype:
    """Integers and weakly typed arrays follow the rest."""
    sizes = [
        value.dtype.itemsize
        for value in values
        if jnp.issubdtype(value.dtype, jnp.floating) and not getattr(value, "weak_type", False)
    ]
    return np.dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def _cast(array: Array, dtype: np.dtype) -> Array:
    return array.astype(jax.dtypes.canonicalize_dtype(dtype) if isinstance(array, jax.Array) else dtype)


def _check_partners(present: dict[str, Array]) -> None:
    if "q" not in present:
        raise ValueError("q is required; pass zeros if the cost has no linear term")
    for name, partners in {"A": ["b"], "b": ["A"], "G": ["h", "h_lower"], "h": ["G"], "h_lower": ["G"]}.items():
        if name in present and not any(partner in present for partner in partners):
            raise ValueError(f"{name} was given without {' or '.join(partners)}")


def _fit_shapes(arrays: dict[str, Array]) -> dict[str, Array]:
    """Expands scalars and flat rows, and checks every size against Q's."""
    if "Q" not in arrays:
        if arrays["q"].ndim == 0:
            raise ValueError("q must be a vector when Q is None")
        zeros = sparse.csc_array if any(map(sparse.issparse, arrays.values())) else np.zeros
        arrays["Q"] = zeros(arrays["q"].shape[-1:] * 2, dtype=arrays["q"].dtype)
    shape = arrays["Q"].shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"Q must be a square matrix with at least one row, but has shape {shape}")
    n = shape[-1]
    lengths = dict.fromkeys(("q", "lb", "ub"), (n, "Q"))
    for name, vectors in (("A", ["b"]), ("G", ["h", "h_lower"])):
        if name in arrays:
            matrix = arrays[name]
            if matrix.shape in ((n,), (0,)):
                matrix = arrays[name] = matrix.reshape(matrix.size // n, n)
            if matrix.ndim < 2 or matrix.shape[-1] != n:
                raise ValueError(f"{name} must have {n} columns, as Q has, but has shape {matrix.shape}")
            lengths |= dict.fromkeys(vectors, (matrix.shape[-2], name))
    for name, (length, matrix_name) in lengths.items():
        if name not in arrays:
            continue
        vector = arrays[name]
        if vector.ndim == 0:
            arrays[name] = vector.reshape(1).repeat(length)
        elif vector.shape[-1] != length:
            raise ValueError(
                f"{name} must have shape ({length},), an entry per row of {matrix_name}, but has {vector.shape}"
            )
    return arrays
