"""Checks and scales a problem. native/src/qp/equilibration.hpp is its twin in C++.

Every scale is a power of two, so the scaled data have the user's digits and residuals convert back exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, max_norm
from robodiff._common.statuses import RUNNING
from robodiff._common.thresholds import Threshold
from robodiff._common.xla import cholesky
from robodiff._common.xla.batches import any_in_batch, if_needed
from robodiff._common.xla.ordering import after
from robodiff.qp.standard_form import HUGE_LIMIT, StandardForm, product
from robodiff.qp.status import Status

_RUIZ_PASSES, _BALANCED_NORM, _LEAST_DIAGONAL = 8, 4, 1e-12
_MOST_PRICE = 100  # that counts in the scale of the cost, beside its curvature
# Within which Q is taken as convex.
_DEFINITE_MARGIN, _CONVEX_MARGIN, _SIX_DIGIT_MARGIN, _ZERO_DIAGONAL_MARGIN = 1e-9, 1e-10, 2e-6, 1e-14
_TINY_MARGIN = 1e-30  # for a Q of zeros; float32 holds it too
_SHIFT_PER_EIGENVALUE = 1.25  # so that a shifted Q is well clear of singular


class Scaled(NamedTuple):
    """A problem in units where x is the user's x / column_scale, and rows and cost are the user's times theirs."""

    data: StandardForm
    columns: Array  # C', stored as such: XLA's fast matrix product on a CPU takes no transposed left factor
    column_scale: Array
    row_scale: Array
    cost_scale: Array
    is_zero_row: Array
    largest_curvature: Array  # the largest diagonal entry of Q
    smallest_curvature: Array  # the smallest Cholesky pivot of Q, or zero if Q is nearly singular
    convexity_shift: Array  # what Q needs on its diagonal to make up for rounding in the user's data
    status: Array  # RUNNING if the problem can be solved
    is_indefinite: Array = False  # and is being solved all the same
    origin_size: Array = 0.0  # of the point that x counts from, whose rounding the vectors keep

    def translated(self, origin: Array) -> "Scaled":
        """The problem in x - origin. It has the same multipliers."""
        data, values = self.data, self.data.rows(origin)
        data = data._replace(q=data.q + product(data.Q, origin), lower=data.lower - values, upper=data.upper - values)
        return self._replace(data=data, origin_size=max_norm(origin))

    def scale_point(self, x: Array, w: Array) -> tuple[Array, Array]:
        return x / self.column_scale, w * self.cost_scale / self.row_scale

    def unscale_point(self, x: Array, w: Array) -> tuple[Array, Array]:
        return x * self.column_scale, w * self.row_scale / self.cost_scale


def equilibrate(problem: StandardForm) -> Scaled:
    """Scales a problem. An invalid one is replaced by zeros, so that it brings no NaN into the loops."""
    valid = jnp.all(problem.lower < HUGE_LIMIT) & jnp.all(problem.upper > -HUGE_LIMIT)
    for array in (problem.Q, problem.C, problem.q):
        valid &= jnp.all(jnp.isfinite(array))
    if problem.penalty is not None:
        valid &= jnp.all(problem.penalty > 0)
    # Each array is cleaned by its own entries alone, so that a matrix shared by a batch stays shared.
    Q, C, q = (jnp.where(jnp.isfinite(array), array, 0) for array in (problem.Q, problem.C, problem.q))
    Q = (Q + Q.T) / 2

    column_scale, general_scale = _find_scales(jnp.abs(jnp.diagonal(Q)), jnp.abs(C))
    row_scale, is_zero_row = general_scale, max_norm(C, axis=1) == 0
    if problem.has_bounds:
        row_scale = jnp.concatenate([row_scale, 1 / column_scale])
        is_zero_row = jnp.concatenate([is_zero_row, jnp.zeros(q.shape, bool)])
    # A row of zeros that holds is padding. It has no interior, so it must not enter the barrier.
    dropped = ~valid | (is_zero_row & (problem.lower <= 0) & (problem.upper >= 0))
    lower = jnp.where(dropped | (problem.lower <= -HUGE_LIMIT), -jnp.inf, problem.lower * row_scale)
    upper = jnp.where(dropped | (problem.upper >= HUGE_LIMIT), jnp.inf, problem.upper * row_scale)
    Q, C, q = column_scale[:, None] * Q * column_scale, general_scale[:, None] * C * column_scale, q * column_scale

    # The cost is scaled to bring multipliers and variables to a like size.
    largest = max_norm(jnp.diagonal(Q))
    reach = jnp.max(jnp.maximum(lower, -upper), initial=1)
    # While the curvature decides some variable, a price on others counts only so far, or it would scale that curvature
    # to below the regularisation.
    price, most = max_norm(q) / reach, _MOST_PRICE * largest
    has_other_scale = jnp.any((jnp.diagonal(Q) > 0) & (jnp.abs(q) <= most * reach))
    cost_scale = _inverse_power_of_two(
        jnp.maximum(largest, jnp.where(has_other_scale, jnp.minimum(price, most), price))
    )
    convex, smallest, shift = _find_curvature(Q, largest)
    status = jnp.where(valid, jnp.where(convex, RUNNING, Status.NON_CONVEX), Status.INVALID_DATA).astype(jnp.int32)
    penalty = None if problem.penalty is None else jnp.where(valid, problem.penalty * cost_scale / row_scale, jnp.inf)
    data = StandardForm(cost_scale * Q, C, cost_scale * q, lower, upper, penalty).uncrossed()
    largest, smallest, shift = (cost_scale * value for value in (largest, smallest, shift))
    columns = lax.optimization_barrier(C.T)
    return Scaled(data, columns, column_scale, row_scale, cost_scale, is_zero_row, largest, smallest, shift, status)


def _find_scales(diagonal: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Ruiz's iteration on [Q C'; C 0].

    Q enters by its diagonal, which bounds a semidefinite matrix, weighted so that the middle of its range is one:
    the result then does not depend on the units of the cost or of any row.
    """
    largest = jnp.max(diagonal)
    smallest = jnp.maximum(jnp.min(jnp.where(diagonal > 0, diagonal, largest)), _LEAST_DIAGONAL * largest)
    diagonal = diagonal * _inverse_power_of_two(jnp.sqrt(largest) * jnp.sqrt(smallest))

    def correction(norm: Array) -> Array:
        is_balanced = (norm >= 1 / _BALANCED_NORM) & (norm < _BALANCED_NORM)
        return jnp.where(is_balanced, 1, _inverse_power_of_two(jnp.sqrt(2 * norm)))

    def rescale(state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, rows, passes_left = state
        scaled = rows[:, None] * magnitudes * columns
        by_column = correction(jnp.maximum(diagonal * columns**2, max_norm(scaled, axis=0)))
        by_row = correction(max_norm(scaled, axis=1))
        settled = jnp.all(by_column == 1) & jnp.all(by_row == 1)
        return columns * by_column, rows * by_row, jnp.where(any_in_batch(~settled), passes_left - 1, 0)

    start = jnp.ones_like(diagonal), _inverse_power_of_two(max_norm(magnitudes, axis=1)), _RUIZ_PASSES
    return lax.while_loop(lambda state: state[2] > 0, rescale, start)[:2]


def _find_curvature(Q: Array, largest: Array) -> tuple[Array, Array, Array]:
    """Whether Q is convex, and the `smallest_curvature` and `convexity_shift` of `Scaled`."""
    # A product such as J'J is semidefinite only up to rounding.
    margin = max(_CONVEX_MARGIN, 2 * float(jnp.finfo(Q.dtype).eps) * Q.shape[0] ** 0.5)
    floor, identity = max(_DEFINITE_MARGIN, margin) * largest, jnp.eye(Q.shape[0], dtype=Q.dtype)
    # So is one that was written out with six digits.
    wide_margin = _SIX_DIGIT_MARGIN * Q.shape[0] ** 0.5
    tiny = _ZERO_DIAGONAL_MARGIN * largest + (largest == 0) * _TINY_MARGIN

    def least_pivot(shift: Array) -> Array:
        factor = cholesky.factor(Q + shift * identity)
        # XLA's reductions do not always pass on the NaN of a failed factorization.
        return jnp.where(factor[-1, -1] > 0, jnp.min(jnp.diagonal(factor)) ** 2, 0)

    def within_margins() -> Array:
        shifts = jnp.array([[margin], [wide_margin]], Q.dtype) * jnp.abs(jnp.diagonal(Q)) + tiny
        return definite | (jax.vmap(least_pivot)(shifts) > 0)

    pivot = least_pivot(-floor)
    definite = pivot > 0
    semidefinite, convex = if_needed(~definite, within_margins, jnp.ones(2, bool))
    rounding = Threshold(0, margin).of(Q)
    shift = jnp.where(definite, 0, jnp.where(semidefinite, rounding * largest, wide_margin * largest))
    return convex, jnp.where(definite, pivot + floor, 0), shift


def shift_to_convexity(problem: Scaled) -> Scaled:
    """Lets a problem with an indefinite Q run, with a convexity shift a little above minus its least eigenvalue."""
    indefinite = problem.status == Status.NON_CONVEX
    shift = jnp.where(
        indefinite,
        -_SHIFT_PER_EIGENVALUE * jnp.linalg.eigvalsh(after(problem.convexity_shift, problem.data.Q))[0],
        problem.convexity_shift,
    )
    return problem._replace(
        convexity_shift=shift, is_indefinite=indefinite, status=jnp.where(indefinite, RUNNING, problem.status)
    )


def _inverse_power_of_two(value: Array) -> Array:
    """A power of two near 1 / value, or one for zero."""
    info, unsigned = jnp.finfo(value.dtype), jnp.dtype(f"uint{8 * value.dtype.itemsize}")
    bits = lax.bitcast_convert_type(value, unsigned) >> info.nmant << info.nmant
    return jnp.where(value > float(info.tiny) ** 0.5, 1 / lax.bitcast_convert_type(bits, value.dtype), 1)
