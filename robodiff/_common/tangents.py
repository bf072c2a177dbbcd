"""Helpers for derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from robodiff._common.arrays import Array


def tangent_of(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """A directional derivative that spends nothing on the inputs whose tangents are symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def restricted(moved: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(restricted, ({k: leaves[k] for k in moving},), (moving,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_partial_derivative(function: Callable[[Any, Any], Array], value: Array, varied: Any, held: Any) -> Array:
    """`value`, which changes as function(varied, held) does with `varied` alone, as in the envelope theorem.

    That derivative is itself differentiable in both, so higher orders are right too.
    """
    return value


@functools.partial(with_partial_derivative.defjvp, symbolic_zeros=True)
def _partial_jvp(function: Callable[[Any, Any], Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, varied, held = primals
    change = tangent_of(lambda varied: function(varied, held), (varied,), tangents[1:2])
    return with_partial_derivative(function, *primals), change
