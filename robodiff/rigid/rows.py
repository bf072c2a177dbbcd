"""Selects and sums rows by fixed patterns, in ways whose transposes are not scatters, which are slow in XLA."""

import jax
import jax.numpy as jnp
import numpy as np

from robodiff.arrays import Array

# More slices than this compile to more code than one matrix product.
_MOST_SLICES = 4


def summed(mask: np.ndarray, rows: Array) -> Array:
    """Row i is the sum of the rows j with mask[i, j]. Under vmap it is one matrix product for the whole batch."""
    return jnp.tensordot(mask.astype(rows.dtype), rows, 1, precision=jax.lax.Precision.HIGHEST)


def picked(rows: Array, indices: np.ndarray, otherwise: Array = 0.0) -> Array:
    """rows[indices], with `otherwise` where an index is negative. The rows must be finite."""
    flat, shape = indices.ravel(), indices.shape + rows.shape[1:]
    otherwise = jnp.asarray(otherwise, rows.dtype)
    if not (flat >= 0).any():
        return jnp.broadcast_to(otherwise, shape)
    continues = np.where(flat[:-1] < 0, flat[1:] < 0, np.diff(flat) == 1)
    runs = np.split(flat, np.flatnonzero(~continues) + 1)
    if not isinstance(rows, jax.core.Tracer):
        result = np.asarray(rows)[np.maximum(flat, 0)]
    elif len(runs) > _MOST_SLICES:
        result = summed(flat[:, None] == np.arange(len(rows)), rows)
    else:
        blank = jnp.zeros((len(flat), *rows.shape[1:]), rows.dtype)
        result = jnp.concatenate([blank[: len(run)] if run[0] < 0 else rows[run[0] : run[-1] + 1] for run in runs])
    if (flat >= 0).all():
        return jnp.asarray(result.reshape(shape))
    return jnp.where((indices >= 0).reshape(indices.shape + (1,) * (rows.ndim - 1)), result.reshape(shape), otherwise)


def as_state(name: str, value: Array, size: int, dtype: Array = None) -> Array:
    """One vector of floats."""
    array = jnp.asarray(value)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), but has shape {array.shape}; use vmap for several")
    return array.astype(jnp.result_type(array, float) if dtype is None else dtype)
