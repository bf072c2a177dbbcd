"""The one derivative rule: implicit differentiation of the KKT conditions (Bambade's thesis, section 5.2.2).

At a solution (x, w), with R = [C; I] and each row that takes part held at a value v that may depend on its own
multiplier,
    F = [Q x + q + R'w;  R x - v(w)] = 0.
An active row has v = its limit. Under a barrier, v is the limit less the slack that goes with w; a row that
recovery shifts yields by its multiplier over its weight. Differentiating F = 0 gives
    [Q R'; R -D] [dx; dw] = -(the change of F at fixed x and w),  D = dv/dw >= 0.
The rule is linear in the tangents, so reverse mode follows by transposition, and it is written in terms of the
differentiable solution itself, so higher orders follow too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.tangents import tangent_of
from robodiff.qp.kernels import call_sensitivity, dispatch
from robodiff.qp.kkt.refinement import Pair, solve_sensitivity
from robodiff.qp.standard_form import StandardForm, product

# law(problem, parameters, w) is v(w): it gives each row's value from that row's multiplier alone.
Law = Callable[[StandardForm, Any, Array], Array]


class Root(NamedTuple):
    """A zero of F, as a solver found it."""

    x: Array
    w: Array
    takes_part: Array  # per row; the others keep their multiplier
    usable: Array  # if not, all derivatives are zero


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def follow(law: Law, backend: str, problem: StandardForm, parameters: Any, root: Root) -> Pair:
    """The root's x and w, as functions of the problem and of the law's parameters."""
    return root.x, root.w


@functools.partial(follow.defjvp, symbolic_zeros=True)
def _follow_jvp(law: Law, backend: str, primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    problem, parameters, root = primals
    x, w = follow(law, backend, *primals)
    takes_part = root.takes_part & root.usable

    def conditions(problem: StandardForm, parameters: Any) -> Pair:
        gap = problem.rows(x) - law(problem, parameters, w)
        return _stationarity_terms(problem, x, w) + problem.q, jnp.where(takes_part, gap, 0)

    _, compliance = jax.jvp(lambda w: law(problem, parameters, w), (w,), (jnp.ones_like(w),))
    compliance = jnp.where(takes_part, compliance, 1)

    def multiply(change: Array) -> Array:
        # Only higher orders evaluate this. A NaN in a failed problem must not reach them.
        clean, (dx, dw) = jax.tree.map(jnp.nan_to_num, problem), jnp.split(change, [x.size])
        top = _stationarity_terms(clean, dx, jnp.where(takes_part, dw, 0))
        return jnp.concatenate([top, jnp.where(takes_part, clean.rows(dx), 0) - compliance * dw])

    def solve(_: Any, right: Array) -> Array:
        r, s = jnp.where(root.usable, right[: x.size], 0), jnp.where(takes_part, right[x.size :], 0)
        operands = problem.Q, problem.C, r, s, jnp.where(takes_part, compliance, jnp.inf)
        dx, dw = dispatch(backend, call_sensitivity, solve_sensitivity, *operands)
        return jnp.concatenate([jnp.where(root.usable, dx, 0), jnp.where(takes_part, dw, 0)])

    # One vector, because a right-hand side with a part that is constant cannot be transposed.
    change = jnp.concatenate(tangent_of(conditions, (problem, parameters), tangents[:2]))
    step = lax.custom_linear_solve(multiply, -jnp.where(root.usable, change, 0), solve, symmetric=True)
    return (x, w), (step[: x.size], step[x.size :])


def _stationarity_terms(problem: StandardForm, x: Array, w: Array) -> Array:
    return product((problem.Q + problem.Q.T) / 2, x) + problem.transposed_rows(w)
