"""Selects and sums along the last axis by fixed patterns. The transpose of plain indexing is a slow scatter."""

import jax
import jax.numpy as jnp
import numpy as np

from robodiff._common.arrays import Array

# More slices than this compile to more code than one matrix product.
_MOST_SLICES = 4


def summed(mask: np.ndarray, values: Array) -> Array:
    """Entry i is the sum of the entries j with mask[i, j]. Under vmap it is one matrix product for the whole batch."""
    return jnp.tensordot(values, mask.T.astype(values.dtype), 1, precision=jax.lax.Precision.HIGHEST)


def picked(values: Array, indices: np.ndarray, otherwise: Array = None) -> Array:
    """values[..., indices], with `otherwise` or zero where an index is negative. The values must be finite."""
    flat, shape = indices.ravel(), values.shape[:-1]
    continues = np.where(flat[:-1] < 0, flat[1:] < 0, np.diff(flat) == 1)
    runs = np.split(flat, np.flatnonzero(~continues) + 1)
    blank = np.zeros((*shape, len(flat)), values.dtype)
    if not (flat >= 0).any():
        result = jnp.asarray(blank)
    elif len(runs) > _MOST_SLICES:
        result = summed(flat[:, None] == np.arange(values.shape[-1]), values)
    else:
        parts = [blank[..., : len(run)] if run[0] < 0 else values[..., run[0] : run[-1] + 1] for run in runs]
        result = jnp.concatenate(parts, axis=-1)
    result = result.reshape(shape + indices.shape)
    return result if otherwise is None else result + (otherwise[..., None] * (indices < 0)).astype(values.dtype)


def as_state(name: str, value: Array, size: int, dtype: Array = None) -> Array:
    """One vector of floats."""
    array = jnp.asarray(value)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), but has shape {array.shape}; use vmap for several")
    return array.astype(jnp.result_type(array, float) if dtype is None else dtype)
