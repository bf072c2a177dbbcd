"""Solves the KKT system [Q R'; R -D] [x; w] = [r; s] to full accuracy, for a diagonal D >= 0.

Polishing and derivatives both come down to it. A row with infinite D is left out. Steps go through the normal
equations. In float32, the augmented system takes over where they do not converge.
native/src/kkt/refinement.hpp is its twin in C++.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose, max_norm
from robodiff._common.thresholds import Threshold
from robodiff._common.xla.batches import if_needed
from robodiff._common.xla.ordering import after
from robodiff.qp.equilibration import Scaled, equilibrate
from robodiff.qp.kkt.newton_system import Solve, factor_augmented, factor_normal
from robodiff.qp.standard_form import StandardForm, product

Pair = tuple[Array, Array]

MOST_REFINEMENTS = 8
_REFINEMENT_RHO, _MULTIPLIER_IMPORTANCE = Threshold(1e-9, 1e-6), Threshold(1e-3, 1e-2)
_RANK_CUTOFF = Threshold(1e-13, 1e-6)
# The rows' compliance in float64 is the product over the least curvature, within this range.
_REFINEMENT_PRODUCT, _LEAST_REFINEMENT_DELTA, _MOST_REFINEMENT_DELTA = 1e-12, 1e-9, 3e-8
# In float32 it is near the root of the machine epsilon in the normal equations, and near that itself otherwise.
_NORMAL_DELTA, _AUGMENTED_DELTA = 3e-4, 1e-6
# Steps have died out at this length, beside the point's. The last resort in float32 is taken at the second.
_DIED_OUT, _NEARLY_DIED_OUT = Threshold(1e-9, 1e-5), 1e-4


def refine(problem: Scaled, compliance: Array, right: Pair, start: Pair) -> tuple[Pair, Array]:
    """Improves `start` by proximal steps, which find the nearest of many solutions. Also says if they died out."""
    data, (r, s) = problem.data, right
    flat = problem.smallest_curvature == 0
    rho = problem.convexity_shift + jnp.where(flat, _REFINEMENT_RHO.of(r), 0).astype(r.dtype)
    negligible = _DIED_OUT.of(r)

    def take_steps(factor: Callable[[Array], Solve], delta: Array) -> tuple[Pair, Array]:
        weight = 1 / (compliance + delta)
        solve, takes_part = factor(weight), weight > 0

        def step(state: _Steps) -> _Steps:
            x, w = state.point
            residual = r - product(data.Q, x) - data.transposed_rows(w)
            dx, _, dw = solve(residual, jnp.where(takes_part, weight * (data.rows(x) - compliance * w - s), 0))
            x, w = x + dx, w + dw
            length = jnp.maximum(max_norm(dx), _MULTIPLIER_IMPORTANCE.of(r) * max_norm(dw))
            length /= jnp.maximum(max_norm(x), max_norm(w)) + jnp.finfo(r.dtype).tiny
            shrinking = (state.count < 2) | (length < 0.5 * state.length)
            going = (length > negligible) & shrinking & (state.count + 1 < MOST_REFINEMENTS)
            return _Steps((x, w), length, state.count + 1, going)

        first = _Steps((start[0], jnp.where(takes_part, start[1], 0)), jnp.zeros((), r.dtype), 0, True)
        end = lax.while_loop(lambda state: state.going, step, first)
        return end.point, jnp.where(jnp.all(jnp.isfinite(end.point[0])), end.length, jnp.inf)

    # In the normal equations, rows can be made stiff only as far as their rounding leaves the curvature of Q intact.
    normal = functools.partial(factor_normal, problem, rho)
    if r.dtype == jnp.float64:
        delta = _REFINEMENT_PRODUCT / problem.smallest_curvature
        point, length = take_steps(normal, jnp.clip(delta, _LEAST_REFINEMENT_DELTA, _MOST_REFINEMENT_DELTA))
        return point, length <= negligible

    # In float32 that is too soft for rows that are nearly dependent.
    def stiffer() -> tuple[Pair, Array]:
        point, length = take_steps(functools.partial(factor_augmented, data, rho), _AUGMENTED_DELTA)
        return choose(died_out, (first_try, died_out), (point, length <= _NEARLY_DIED_OUT))

    first_try, length = take_steps(normal, _NORMAL_DELTA)
    died_out = (length <= negligible) & ~flat
    return if_needed(~died_out, stiffer, (first_try, died_out))


class _Steps(NamedTuple):
    point: Pair
    length: Array  # of the last step, relative to the point
    count: Array
    going: Array


def solve_sensitivity(Q: Array, C: Array, r: Array, s: Array, compliance: Array) -> Pair:
    """The solution for the user's matrices; the shortest least-squares one, in scaled units, if there is none."""
    problem = equilibrate(StandardForm(after(r, Q), C, jnp.zeros_like(r), jnp.zeros_like(s), jnp.zeros_like(s)))
    compliance = compliance * problem.row_scale**2 / problem.cost_scale
    right = r * problem.column_scale * problem.cost_scale, s * problem.row_scale
    point, converged = refine(problem, compliance, right, (jnp.zeros_like(r), jnp.zeros_like(s)))

    # Unlike a conditional under vmap, this loop is skipped when no member of the batch needs it.
    def fall_back(state: tuple[Pair, Array]) -> tuple[Pair, Array]:
        # Making the matrix depend on the loop's state keeps the compiler from hoisting the work out of it.
        exact = _solve_least_squares(problem.data, jnp.where(state[1], jnp.inf, compliance), right)
        return choose(state[1], state[0], exact), jnp.array(True)

    point, _ = lax.while_loop(lambda state: ~state[1], fall_back, (point, converged))
    return problem.unscale_point(*point)


def _solve_least_squares(data: StandardForm, compliance: Array, right: Pair) -> Pair:
    n = data.q.shape[0]
    scale = 1 / jnp.sqrt(jnp.maximum(compliance, 1))
    rows = scale[:, None] * data.rows(jnp.eye(n, dtype=scale.dtype))
    matrix = jnp.block([[data.Q, rows.T], [rows, -jnp.diag(jnp.minimum(compliance, 1))]])
    inverse = jnp.linalg.pinv(matrix, rtol=_RANK_CUTOFF.of(matrix), hermitian=True)
    result = product(inverse, jnp.concatenate([right[0], scale * right[1]]))
    return result[:n], scale * result[n:]
