"""A nonlinear program as the user states it, and what a solve returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from robodiff._common.arrays import Array
from robodiff.qp import Residuals

Function = Callable[[Array, Any], Array]


@dataclasses.dataclass(frozen=True)
class Program:
    """Minimise cost(x, p) with equalities(x, p) = 0 and inequalities(x, p) <= 0.

    The functions are written in JAX and have two derivatives in x. A solve is compiled once for the same function
    objects, so pass what changes in p.

    Attributes:
        cost: gives a scalar.
        equalities: gives an array, or a list or other pytree of arrays. Their entries, in order, are the rows.
        inequalities: likewise.
    """

    cost: Function
    equalities: Function | None = None
    inequalities: Function | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function) and (function is not None or name == "cost"):
                raise TypeError(f"{name} must be a function of two arguments, but is {function!r}")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The last point of a solve, and how it ended. A pytree. Check `status` before using the rest.

    Attributes:
        x: (n,).
        y: the multipliers of the equalities h, with grad cost + y'grad h + z'grad g = 0.
        z: the multipliers of the inequalities g, zero or more.
        status: an integer array of `Status` values. SOLVED: the first-order conditions hold. PRIMAL_INFEASIBLE: x is
            a stationary point of the squared violation, which is not zero. INVALID_DATA: a function or a derivative
            is not finite at x. Otherwise MAX_ITER.
        iterations: the steps of both kinds.
        residuals: the largest violation, the largest entry of the Lagrangian's gradient, and the largest |z g|.
    """

    x: jax.Array
    y: jax.Array
    z: jax.Array
    status: jax.Array
    iterations: jax.Array
    residuals: Residuals


class Expansion(NamedTuple):
    """A program to second order about a point. Its rows are the equalities and then the inequalities."""

    cost: Array
    gradient: Array
    rows: Array
    jacobian: Array
    hessian: Array  # of the Lagrangian


class Instance(NamedTuple):
    """A program with its parameters."""

    program: Program
    parameters: Any

    def cost(self, x: Array) -> Array:
        cost = jnp.asarray(self.program.cost(x, self.parameters), x.dtype)
        if cost.shape:
            raise ValueError(f"cost must return a scalar, but returns shape {cost.shape}")
        return cost

    def blocks(self, x: Array) -> list[Array]:
        """The equalities and the inequalities, as two vectors."""
        functions = self.program.equalities, self.program.inequalities
        return [_flatten(function and function(x, self.parameters), x.dtype) for function in functions]

    def rows(self, x: Array) -> Array:
        return jnp.concatenate(self.blocks(x))

    def expand(self, x: Array, w: Array) -> Expansion:
        def first_order(x: Array) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
            (cost, rows), pull_back = jax.vjp(lambda x: (self.cost(x), self.rows(x)), x)
            return (cost, rows, *pull_back((jnp.ones_like(cost), w))), (cost, rows)

        (gradient, jacobian, hessian), (cost, rows) = jax.jacfwd(first_order, has_aux=True)(x)
        return Expansion(cost, gradient, rows, jacobian, hessian)


def _flatten(tree: Any, dtype: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree))])
