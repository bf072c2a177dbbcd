"""Checks and expands the arrays that users give. NumPy stays NumPy, in float64, and what JAX traces stays traced."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array, as_numbers

_WEIGHT_ROUNDING = 1e-10  # of the largest eigenvalue. A product such as C'C is semidefinite only up to rounding.


def as_vectors(name: str, value: Array, size: int, steps: int | None, allow_infinite: bool = False) -> Array:
    """(size,), or (steps, size) if it has an entry per step. A scalar stands for every entry."""
    array = as_numbers(name, value, allow_infinite)
    if array.shape in ((size,), (steps, size)):
        return array
    if array.shape == ():
        return array * np.ones(size)
    if size == 1 and array.shape == (steps,):
        return array[:, None]
    per_step = "" if steps is None else f" or ({steps}, {size})"
    raise ValueError(f"{name} must be a scalar or have shape ({size},){per_step}, but has {array.shape}")


def as_matrices(name: str, value: Array, shape: tuple[int, int], steps: int | None) -> Array:
    """`shape`, or (steps, *shape) if it has a matrix per step. A matrix with one row or column may be flat."""
    array = as_numbers(name, value)
    if array.shape in (shape, (steps, *shape)):
        return array
    if array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]:
        return array.reshape(shape)
    per_step = "" if steps is None else f" or {(steps, *shape)}"
    raise ValueError(f"{name} must have shape {shape}{per_step}, but has {array.shape}")


def count_rows(name: str, value: Array, width: int) -> int:
    """Of a matrix that `as_matrices` is yet to check."""
    matrix = as_numbers(name, value)
    return matrix.shape[-2] if matrix.ndim >= 2 else matrix.size if width == 1 else 1


def as_weights(name: str, value: Array, size: int, steps: int | None) -> Array:
    """The symmetric part of a semidefinite matrix, or of one per step. A scalar or a vector is a diagonal."""
    matrix = as_numbers(name, value)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    if matrix.shape not in ((size, size), (steps, size, size)):
        per_step = "" if steps is None else f", ({steps}, {size}, {size})"
        raise ValueError(
            f"{name} must have shape ({size}, {size}){per_step} or ({size},), or be a scalar, but has {matrix.shape}"
        )
    matrix = (matrix + matrix.mT) / 2
    if isinstance(matrix, np.ndarray):
        eigenvalues = np.linalg.eigvalsh(matrix)
        if np.any(eigenvalues[..., 0] < -_WEIGHT_ROUNDING * abs(eigenvalues[..., -1])):
            raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {eigenvalues.min():.3g}")
    return matrix


def check_cross_term(Q: Array, R: Array, S: Array | None) -> None:
    """Refuses an S with which a step's cost is not convex. Where Q varies, a step's state has the entry before."""
    if not all(isinstance(matrix, np.ndarray) for matrix in (Q, R, S)):
        return
    assert S is not None
    steps = np.broadcast_shapes(Q.shape[:-2], R.shape[:-2], S.shape[:-2])
    Q, R, S = (np.broadcast_to(matrix, steps + matrix.shape[-2:]) for matrix in (a_step_earlier(Q), R, S))
    as_weights("[[Q, S], [S', R]]", np.block([[Q, S], [S.mT, R]]), sum(S.shape[-2:]), steps[0] if steps else None)


def a_step_earlier(weight: Array, xp: ModuleType = np) -> Array:
    """A weight on the states of steps 1..T, for steps 0..T-1. The given state gets that of the next."""
    return weight if weight.ndim == 2 else xp.concatenate([weight[:1], weight[:-1]])


def check_dynamics(A: Array, B: Array) -> tuple[np.ndarray, np.ndarray]:
    """A as (nx, nx) and B as (nx, nu), each with a leading axis if it has one."""
    A, B = as_numbers("A", A), as_numbers("B", B)
    A = A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A
    if A.ndim not in (2, 3) or A.shape[-2] != A.shape[-1] or A.size == 0:
        raise ValueError(f"A must be a square matrix, or one per step, but has shape {A.shape}")
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    if B.ndim > 3 or B.shape[-2] != A.shape[-1] or B.size == 0:
        raise ValueError(f"B must have {A.shape[-1]} rows, as A has, and a column per input, but has shape {B.shape}")
    return A, B


def check_order(low_name: str, low: Array, high_name: str, high: Array) -> None:
    """Refuses limits that leave no value."""
    if not (isinstance(low, np.ndarray) and isinstance(high, np.ndarray)):
        return
    empty = (low > high) | (low == np.inf) | (high == -np.inf)
    if np.count_nonzero(empty):
        index = np.argwhere(empty)[0].tolist()
        at_low, at_high = index[-low.ndim :], index[-high.ndim :]
        raise ValueError(
            f"no value lies between {low_name}{at_low} = {low[*at_low]} and {high_name}{at_high} = {high[*at_high]}"
        )


def at_step(array: Array, rank: int, step: int) -> Array:
    """One step's value of an array that may or may not have a leading axis of steps."""
    return array[step] if array.ndim > rank else array


def put(array: Array, where: Any, values: Array) -> Array:
    """The array with `values` at an index. A NumPy array is changed in place."""
    if not isinstance(array, np.ndarray):
        return array.at[where].set(jnp.asarray(values, array.dtype))
    array[where] = values
    return array
