"""What every package needs for arrays that may be NumPy's or traced by JAX."""

from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse


class SparseMatrix(Protocol):
    """Any of SciPy's, which have no type stubs."""

    def toarray(self) -> np.ndarray: ...


# Public signatures take NumPy's ArrayLike or one of the first two, and give np.ndarray, jax.Array or one of the others.
Scalar = float | np.floating | np.ndarray | jax.Array
MatrixLike = ArrayLike | SparseMatrix
EitherArray = np.ndarray | jax.Array
# A field that is None where a problem or a model lacks that part. As in typeshed, Any spares callers a test for None.
OptionalArray = np.ndarray | jax.Array | Any

# For private code, where one function serves NumPy, JAX and Python's numbers. JAX's stubs cannot follow that.
Array = Any


def is_traced(*values: Array) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def module_of(*values: Array) -> ModuleType:
    """NumPy, unless JAX is tracing one of the values."""
    return jnp if is_traced(*values) else np


def as_numbers(name: str, value: Array, allow_infinite: bool = False) -> Array:
    """A float64 copy, refused if it holds anything but finite real numbers. Traced values cannot be checked."""
    if type(value) is not np.ndarray and is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.asarray(value)
        array = (_made_dense(value) if array.dtype == object else array).astype(
            np.float64, order="C", casting="same_kind"
        )
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of real numbers, but is {value!r}") from None
    good = array == array if allow_infinite else np.isfinite(array)
    if np.count_nonzero(good) < array.size:
        index = np.argwhere(~good)[0].tolist()
        demand = "not be NaN" if allow_infinite else "be finite and not NaN"
        raise ValueError(f"{name} must {demand}, but {name}{index or ''} is {array[tuple(index)]}")
    return array


def _made_dense(value: Any) -> np.ndarray:
    """Of a SciPy sparse matrix, or a list of them."""
    if isinstance(value, list | tuple):
        return np.asarray([entry.toarray() if sparse.issparse(entry) else entry for entry in value])
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def as_positive(name: str, value: Array, allow_zero: bool = False) -> Array:
    """Like `as_numbers`, for sizes and masses."""
    array = as_numbers(name, value)
    if isinstance(array, np.ndarray) and not np.all(array >= 0 if allow_zero else array > 0):
        raise ValueError(f"{name} must be {'zero or more' if allow_zero else 'positive'}, but is {value}")
    return array


def as_real_array(name: str, value: Array, keep_sparse: bool = False) -> Array:
    """A JAX array if the value holds any, so that it can be traced; else a NumPy array, which keeps float64."""
    if isinstance(value, jax.Array | np.ndarray) and type(value) is not np.matrix:
        array = value
    elif sparse.issparse(value):
        array = sparse.csc_array(value) if keep_sparse and value.ndim == 2 else value.toarray()
    else:
        holds_jax = isinstance(value, list | tuple) and any(
            isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
        )
        try:
            array = jnp.asarray(value) if holds_jax else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def max_norm(array: Array, axis: int | None = None) -> Array:
    """The largest magnitude, or zero if there are no entries."""
    return jnp.max(jnp.abs(array), axis=axis, initial=0)


def as_kappa(kappa: Array) -> Array | None:
    """The smoothing as a scalar, or None if it is known to be zero."""
    if type(kappa) is float and kappa == 0:  # the checks would show in the time of a small solve
        return None
    if np.ndim(kappa) != 0:
        raise ValueError(f"kappa must be a scalar, but has shape {np.shape(kappa)}; use vmap for several")
    if is_traced(kappa):
        return kappa
    if not 0 <= float(kappa) < np.inf:
        raise ValueError(f"kappa must be finite and not negative, but is {kappa}")
    return float(kappa) or None


def with_derivative_of(value: Array, carrier: Array) -> Array:
    """Exactly `value`, with the derivatives of `carrier`, which must be finite."""
    return jax.lax.stop_gradient(value) + (carrier - jax.lax.stop_gradient(carrier))


@jax.custom_batching.custom_vmap
def all_in_batch(flag: Array) -> Array:
    """One answer for a whole batch, since vmap runs both branches of a condition that differs within it."""
    return jnp.all(flag)


all_in_batch.def_vmap(lambda _size, _batched, flags: (all_in_batch(flags), False))
