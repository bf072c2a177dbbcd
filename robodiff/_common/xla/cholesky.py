"""Cholesky's factorization and its solve, with loops of their own for batches of small matrices on a CPU.

There LAPACK is called once for each member, and the call costs more than the arithmetic. With the batch as the last
axis, each step of the textbook loops is instead one vectorised pass over all members.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg

from robodiff._common.arrays import Array

MOST_VARIABLES, FEWEST_MEMBERS = 12, 16


def _factor_batch_last(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))[:, None]

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        # Carrying the last column over keeps XLA from working it out again for every entry that it updates.
        rest, column = state
        rest -= column[:, None] * column
        column = jnp.where(index >= j, rest[j] / jnp.sqrt(rest[j, j]), 0)
        return (rest, column), column

    return lax.scan(eliminate, (matrix, jnp.zeros_like(matrix[0])), index[:, 0])[1].swapaxes(0, 1)


def _solve_batch_last(factor: Array, right: Array) -> Array:
    index = jnp.arange(len(right))[:, None]

    def substitute(right: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        j, entries = line
        known = right[j] / entries[j]
        return jnp.where(index == j, known, right - entries * known), None

    right, _ = lax.scan(substitute, right, (index[:, 0], factor.swapaxes(0, 1)))
    return lax.scan(substitute, right, (index[:, 0], factor), reverse=True)[0]


def _for_small_batches(batch_last: Callable[..., Array]) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        def on_cpu(*arrays: Array) -> Array:
            return jnp.moveaxis(batch_last(*(jnp.moveaxis(array, 0, -1) for array in arrays)), -1, 0)

        def over_batch(size: int, is_batched: Any, *arrays: Array) -> tuple[Array, bool]:
            by_library = jax.vmap(function, [0 if batched else None for batched in is_batched])
            if size < FEWEST_MEMBERS or arrays[-1].shape[-1] > MOST_VARIABLES or not all(is_batched):
                return by_library(*arrays), True
            return lax.platform_dependent(*arrays, cpu=on_cpu, default=by_library), True

        batchable = jax.custom_batching.custom_vmap(function)
        batchable.def_vmap(over_batch)
        return batchable

    return decorate


@_for_small_batches(_factor_batch_last)
def factor(matrix: Array) -> Array:
    """The lower triangular L with L L' = matrix. If there is none, the last entry is NaN."""
    # LAPACK stores by columns, so the transposes here and below save a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_for_small_batches(_solve_batch_last)
def solve(factor: Array, right: Array) -> Array:
    """The x with L L' x = right."""
    return linalg.cho_solve((factor.T, False), right)
