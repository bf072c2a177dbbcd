"""Control flow that stays cheap under vmap, where a conditional runs both branches and a loop waits for all."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array, all_in_batch
from robodiff._common.xla.platforms import Function, by_platform

# A chunk stays in the cache, and yet its operations are large enough to be worth a call and a second thread.
CHUNK_BYTES, CHUNK_MEMBERS = 2**21, 128


def any_in_batch(flag: Array) -> Array:
    return ~all_in_batch(~flag)


def if_needed(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Skips `compute` if no member of the batch needs it. For those that do not, it must give `otherwise`."""
    return lax.cond(any_in_batch(needed), compute, lambda: otherwise)


def in_chunks(function: Function) -> Function:
    """The same function, which under vmap on a CPU takes a large batch a chunk at a time. It has no derivative.

    A slow member then holds up only its own chunk. A batch that is spread over devices stays whole.
    """
    traced_once = jax.jit(function, inline=True)
    chunked = jax.custom_batching.custom_vmap(traced_once)

    @chunked.def_vmap
    def over_batch(size: int, is_batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        whole = jax.vmap(traced_once, jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched)))
        leaves = zip(jax.tree.leaves(operands), jax.tree.leaves(is_batched), strict=True)
        total = sum(leaf.size * leaf.dtype.itemsize * (1 if batched else size) for leaf, batched in leaves)
        count = min(size, round(max(total / CHUNK_BYTES, size / CHUNK_MEMBERS)))
        if count < 2 or any(map(_spans_devices, jax.tree.leaves(operands))):
            results = in_chunks(whole)(*operands)
        else:
            results = by_platform(functools.partial(_map_chunks, whole, size, count, is_batched), whole, *operands)
        return results, jax.tree.map(lambda _: True, results)

    return chunked


def _spans_devices(array: Array) -> bool:
    mesh = jax.typeof(array).sharding.mesh
    return len(mesh.manual_axes) < len(mesh.axis_names)


def _map_chunks(function: Function, size: int, count: int, is_batched: list[Any], *operands: Any) -> Any:
    def run(members: Array) -> Any:
        return function(*jax.tree.map(lambda batched, a: a[members] if batched else a, is_batched, list(operands)))

    width = -(-size // count)
    places = -(-size // width) * width
    # The last member fills the spare places.
    results = lax.map(run, jnp.minimum(jnp.arange(places, dtype=np.int32), size - 1).reshape(-1, width))
    return jax.tree.map(lambda array: array.reshape(places, *array.shape[2:])[:size], results)
