"""The one form that every method works on: all constraints as rows with a lower and an upper limit."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array
from robodiff.qp.problem import Problem
from robodiff.qp.solution import Residuals, Solution

# A limit of this size or more is infinite. Files and other solvers write 1e20, at times rounded down.
HUGE_LIMIT = 1e19


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which is not the default on accelerators."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


class StandardForm(NamedTuple):
    """Minimise x'Qx/2 + q'x with lower <= R x <= upper. R is C = [A; G], and then the identity if there are bounds."""

    Q: Array
    C: Array
    q: Array
    lower: Array
    upper: Array
    penalty: Array = None  # if rows are elastic, the cost per unit of each one's violation; infinite for a hard row

    @property
    def has_bounds(self) -> bool:
        return self.lower.shape[0] > self.C.shape[0]

    @property
    def is_hard(self) -> Array:
        return True if self.penalty is None else self.penalty == jnp.inf

    @property
    def is_equality(self) -> Array:
        return (self.lower == self.upper) & self.is_hard

    def uncrossed(self) -> "StandardForm":
        """Between elastic limits that cross, the violations have a constant sum, as if the limits were swapped."""
        if self.penalty is None:
            return self
        crossed = (self.lower > self.upper) & ~self.is_hard
        return self._replace(
            lower=jnp.where(crossed, self.upper, self.lower), upper=jnp.where(crossed, self.lower, self.upper)
        )

    def rows(self, x: Array) -> Array:
        """R x"""
        values = product(self.C, x)
        return jnp.concatenate([values, x]) if self.has_bounds else values

    def transposed_rows(self, w: Array) -> Array:
        """R' w"""
        general = self.C.shape[0]
        result = product(w[:general], self.C)
        return result + w[general:] if self.has_bounds else result

    def violation(self, values: Array) -> Array:
        """The signed distance of each value beyond its row's limits. Where limits cross, the larger of the two."""
        above, below = jnp.maximum(values - self.upper, 0), jnp.maximum(self.lower - values, 0)
        return jnp.where(above >= below, above, -below)


class Outcome(NamedTuple):
    """A solution of the standard form, with what the derivative rule needs to know about it."""

    x: Array
    w: Array  # a multiplier per row
    side: Array  # +1 for a row active at its upper limit, -1 at its lower, else 0; doubled beyond an elastic limit
    shift: Array
    shift_multipliers: Array  # the multipliers of recovery's least-squares problem
    residuals: Residuals
    status: Array
    iterations: Array


def row_blocks(problem: Problem) -> dict[str, slice]:
    """Where the rows of A, of G and of the bounds lie in the standard form."""
    p, m = (0 if matrix is None else matrix.shape[-2] for matrix in (problem.A, problem.G))
    bounds = 0 if problem.lb is None and problem.ub is None else problem.q.shape[-1]
    return {"A": slice(0, p), "G": slice(p, p + m), "bounds": slice(p + m, p + m + bounds)}


def stack(problem: Problem, penalty: Array = None) -> StandardForm:
    """The standard form of one dense problem."""
    matrices = [matrix for matrix in (problem.A, problem.G) if matrix is not None]
    C = jnp.concatenate(matrices) if matrices else jnp.zeros((0, problem.q.shape[0]), problem.q.dtype)
    return StandardForm(problem.Q, C, problem.q, *stack_limits(problem, jnp), penalty)


def stack_limits(problem: Problem, xp: ModuleType) -> tuple[Array, Array]:
    """The lower and the upper limits of all rows, as arrays of the module `xp`."""
    sizes = [block.stop - block.start for block in row_blocks(problem).values()]

    def joined(parts: tuple[Array, ...], absent: float) -> Array:
        filled = zip(parts, sizes, strict=True)
        return xp.concatenate(
            [xp.full(size, absent, problem.q.dtype) if part is None else part for part, size in filled]
        )

    return joined((problem.b, problem.h_lower, problem.lb), -xp.inf), joined((problem.b, problem.h, problem.ub), xp.inf)


def stack_multipliers(problem: Problem, solution: Solution, xp: ModuleType = jnp) -> Array:
    bounds = row_blocks(problem)["bounds"]
    return xp.concatenate([solution.y, solution.z, solution.z_box[: bounds.stop - bounds.start]])


def unstack(
    blocks: dict[str, slice], outcome: Outcome, pinned: Array, penalty: Array, xp: ModuleType = jnp
) -> Solution:
    x, w = outcome.x, outcome.w
    z_box = w[blocks["bounds"]]
    return Solution(
        x,
        w[blocks["A"]],
        w[blocks["G"]],
        z_box if z_box.size else xp.zeros(x.shape, x.dtype),
        outcome.status,
        outcome.iterations,
        outcome.residuals,
        outcome.shift,
        pinned,
        penalty,
    )


def guess_for(problem: Problem, x: Array, z: Array, z_box: Array) -> Solution:
    """A start for `relax`, of a problem with no equalities, in place of a solution."""
    zero, shift = jnp.zeros((), x.dtype), jnp.zeros(row_blocks(problem)["bounds"].stop, x.dtype)
    return Solution(x, x[:0], z, z_box, jnp.int32(0), jnp.int32(0), Residuals(zero, zero, zero), shift, shift > 0, None)
