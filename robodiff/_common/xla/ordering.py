"""Keeps two factorizations from running at once.

On a CPU, each of jaxlib's batched factorizations blocks a thread of XLA's pool while it waits for the others, so two
at once can deadlock a machine with two cores. XLA orders work only by its data.
"""

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array


def after(earlier: Array, array: Array) -> Array:
    """The array, unchanged, but not before `earlier` is known. If a batch shares it, it stays shared."""
    return array + _zero_from(jax.lax.stop_gradient(earlier)).astype(array.dtype)


@jax.custom_batching.custom_vmap
def _zero_from(array: Array) -> Array:
    return 0 * jnp.nan_to_num(jnp.sum(array))


@_zero_from.def_vmap
def _zero_from_batch(_: int, __: list[bool], array: Array) -> tuple[Array, bool]:
    return _zero_from(array), False
