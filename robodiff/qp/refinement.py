"""Solves [Q R'; R -D] [x; w] = [r; s] to full accuracy, for a diagonal D >= 0. A row with infinite D is left out.

Polishing and derivatives both come down to this system. native/src/refinement.hpp and sensitivity.hpp mirror it.
"""

import jax.numpy as jnp
from jax import lax

from robodiff.arrays import Array
from robodiff.qp.equilibration import Scaled, equilibrate, max_norm
from robodiff.qp.linear_systems import factor_augmented
from robodiff.qp.optimality import choose
from robodiff.qp.ordering import after
from robodiff.qp.settings import by_precision
from robodiff.qp.stacked import Stacked, product

Pair = tuple[Array, Array]


def refine(problem: Scaled, compliance: Array, right: Pair, start: Pair, steps: int) -> tuple[Pair, Array]:
    """Improves `start` by proximal steps, which find the nearest of many solutions. Also says if they died out."""
    data, (r, s) = problem.data, right
    regularisation = by_precision(r, 1e-9, 1e-6)
    weight = 1 / (compliance + regularisation)
    compliance = jnp.where(weight > 0, compliance, 0)
    rho = problem.convexity_shift + jnp.where(problem.smallest_curvature > 0, 0, regularisation).astype(r.dtype)
    solve = factor_augmented(data, rho, weight)

    def step(_: int, state: tuple[Pair, Array]) -> tuple[Pair, Array]:
        (x, w), _ = state
        force = r - product(data.Q, x) - data.transposed_rows(w)
        dx, _, dw = solve(force, jnp.where(weight > 0, weight * (data.rows(x) - compliance * w - s), 0))
        # Dependent rows turn the rounding of their residual into a harmless drift of the multipliers.
        return (x + dx, w + dw), jnp.maximum(max_norm(dx), by_precision(r, 1e-3, 1e-2) * max_norm(dw))

    start = start[0], jnp.where(weight > 0, start[1], 0)
    (x, w), length = lax.fori_loop(0, steps, step, (start, jnp.zeros((), r.dtype)))
    died_out = length <= by_precision(r, 1e-9, 1e-4) * jnp.maximum(max_norm(x), max_norm(w))
    return (x, w), died_out & jnp.all(jnp.isfinite(x))


def solve_sensitivity(Q: Array, C: Array, r: Array, s: Array, compliance: Array) -> Pair:
    """The solution for the user's matrices; the shortest least-squares one, in scaled units, if there is none."""
    problem = equilibrate(Stacked(after(r, Q), C, jnp.zeros_like(r), jnp.zeros_like(s), jnp.zeros_like(s)))
    compliance = compliance * problem.row_scale**2 / problem.cost_scale
    right = r * problem.column_scale * problem.cost_scale, s * problem.row_scale
    point, converged = refine(problem, compliance, right, (jnp.zeros_like(r), jnp.zeros_like(s)), steps=4)

    # Unlike a conditional under vmap, this loop is skipped when no member of the batch needs it.
    def fall_back(state: tuple[Pair, Array]) -> tuple[Pair, Array]:
        # Making the matrix depend on the loop's state keeps the compiler from hoisting the work out of it.
        exact = _solve_least_squares(problem.data, jnp.where(state[1], jnp.inf, compliance), right)
        return choose(state[1], state[0], exact), jnp.array(True)

    point, _ = lax.while_loop(lambda state: ~state[1], fall_back, (point, converged))
    return problem.unscale_point(*point)


def _solve_least_squares(data: Stacked, compliance: Array, right: Pair) -> Pair:
    n = data.q.shape[0]
    scale = 1 / jnp.sqrt(jnp.maximum(compliance, 1))
    rows = scale[:, None] * data.rows(jnp.eye(n, dtype=scale.dtype))
    matrix = jnp.block([[data.Q, rows.T], [rows, -jnp.diag(jnp.minimum(compliance, 1))]])
    inverse = jnp.linalg.pinv(matrix, rtol=by_precision(matrix, 1e-13, 1e-6), hermitian=True)
    result = product(inverse, jnp.concatenate([right[0], scale * right[1]]))
    return result[:n], scale * result[n:]
