"""The controller as a JAX function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff import qp
from robodiff.arrays import Array, as_kappa, as_real_array, is_traced, with_derivative_of
from robodiff.mpc import condensing
from robodiff.mpc.arguments import check_past, check_problem, check_references
from robodiff.mpc.arrays import at_step
from robodiff.mpc.layout import layout_of
from robodiff.mpc.problem import LIMITS, Problem
from robodiff.mpc.recovery import CLOSEST_FEASIBLE, Softness, make_softness
from robodiff.mpc.stages import first_stage, linear_cost, make_stages, make_vectors, tracking_weights
from robodiff.qp.internal import Recovery, has_point


class Plan(NamedTuple):
    """What `Step` holds, as JAX arrays with the states' batch axes in front. Check `status` before using the rest."""

    u: Array  # (nu,)
    inputs: Array  # (horizon, nu)
    states: Array  # (horizon + 1, nx)
    shift: Array  # (horizon, limits)
    status: Array  # a `qp.Status`
    iterations: Array


class _Options(NamedTuple):
    """What the compiled program depends on."""

    limited: tuple[int, ...]  # the entries that may have a limit
    tol: float | None
    max_iter: int | None
    backend: str


def plan(
    problem: Problem,
    x: Array,
    x_ref: Array | None = None,
    u_ref: Array | None = None,
    *,
    u_past: Array | None = None,
    recover: Recovery | None = CLOSEST_FEASIBLE,
    kappa: Array = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    backend: str = "auto",
) -> Plan:
    """The answer of a new `Controller`, under jit and vmap, with derivatives in both modes, also when it recovers.

    It is differentiable in every array of the problem, in the other arguments and in recovery's numbers. It condenses
    the problem, so its memory grows with the square of the horizon.

    Args:
        problem: the model, cost and limits.
        x: (nx,), or (..., nx) for a batch that shares all else; use vmap to batch more. The result has its floating
            type. A state that is not finite gets the status INVALID_DATA.
        x_ref: as for `Controller.step`.
        u_ref: likewise.
        u_past: likewise, but nothing is remembered between calls.
        recover: as for `Controller`.
        kappa: as for `qp.solve`. Above zero, an input at its limit still has a derivative.
        tol: as for `qp.solve`.
        max_iter: as for `qp.solve`.
        backend: as for `qp.solve`.
    """
    check_problem(problem)
    layout = layout_of(problem)
    condensing.check_size(layout)
    x = jnp.atleast_1d(as_real_array("x", x))
    if x.shape[-1] != layout.nx:
        raise ValueError(f"the state x must have shape (..., {layout.nx}), but has {x.shape}")
    x = x.astype(jnp.result_type(x, float))
    references, past = check_references(layout, x_ref, u_ref), check_past(problem, u_past)
    options = _Options(_limited_entries(problem), tol, max_iter, backend)
    return _plan(options, problem, make_softness(problem, recover), references, past, as_kappa(kappa), x)


def _limited_entries(problem: Problem) -> tuple[int, ...]:
    """An infinite limit needs no row, but that is known only of a limit that is not traced."""
    layout, parts = layout_of(problem), []
    for kind, names in LIMITS.items():
        low, high = (getattr(problem, name) for name in names)
        is_limited = True if is_traced(low, high) else (np.asarray(low) != -np.inf) | (np.asarray(high) != np.inf)
        parts.append((getattr(layout, kind), is_limited))
    return tuple(np.flatnonzero(layout.fill(False, parts, np)).tolist())


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")
def _plan(
    options: _Options, problem: Problem, softness: Softness, references: Array, past: Array, kappa: Array, x: Array
) -> Plan:
    layout, rows = layout_of(problem), np.array(options.limited, int)
    weights = tracking_weights(problem, jnp)
    cost = linear_cost(layout, weights, references[0], references[1], jnp)
    data = make_stages(problem, weights, jnp), make_vectors(problem, jnp), softness, cost
    stages, vectors, softness, cost = jax.tree.map(lambda array: array.astype(x.dtype), data)

    # Any feedback gives the same plan, so no derivative need pass through it. The Hessian in v, which is the identity
    # in value, is then formed for the sake of its derivative.
    feedback = condensing.riccati(lax.stop_gradient(stages), jnp)
    from_start, from_variables = condensing.condense(stages, feedback, vectors.c, jnp)
    forces = condensing.curve(stages, from_variables, jnp).T
    hessian = forces @ from_variables[: layout.variables]
    recover = None if not rows.size else _for_rows(softness, rows)

    def plan_one(x: Array) -> Plan:
        is_valid = jnp.isfinite(x).all()
        start = first_stage(problem, jnp.where(is_valid, x, 0), past, jnp).astype(x.dtype)
        free = from_start[:, :-1] @ start + from_start[:, -1]
        q = forces @ free[: layout.variables] + cost @ from_variables[: layout.variables]
        limits = {"G": from_variables[rows], "h": (vectors.upper - free)[rows], "h_lower": (vectors.lower - free)[rows]}
        solution = qp.solve(
            qp.Problem(hessian, q, **limits if rows.size else {}),
            qp.Proximal(),
            options.tol,
            options.max_iter,
            0.0 if kappa is None else kappa,
            recover,
            backend=options.backend,
        )
        status = jnp.where(is_valid, solution.status, qp.Status.INVALID_DATA)
        outputs = free + from_variables @ solution.x, jnp.zeros_like(free).at[rows].set(solution.shift)
        entries, shift = (jnp.where(has_point(status), array, lax.stop_gradient(array)) for array in outputs)
        inputs = _admissible(problem, entries[layout.inputs], past)
        return Plan(inputs[0], inputs, layout.path(entries), layout.by_limit(shift, jnp), status, solution.iterations)

    for _ in x.shape[:-1]:
        plan_one = jax.vmap(plan_one)
    return plan_one(x)


def _for_rows(softness: Softness, rows: np.ndarray) -> Recovery | None:
    if softness.weights is not None:
        return qp.ClosestFeasible(softness.weights[rows])
    return None if softness.penalty is None else qp.Elastic(softness.penalty[rows])


def _admissible(problem: Problem, inputs: Array, past: Array) -> Array:
    """Finite and exactly within their limits. Clipping mends only the values: the solve knows their derivatives."""
    is_finite = jnp.isfinite(inputs)
    inputs = held = jnp.where(is_finite, inputs, 0)
    if problem.du_min.size:
        low, high = (past[-1] + at_step(limit, 1, 0) for limit in (problem.du_min, problem.du_max))
        held = held.at[0].set(jnp.clip(held[0], low, high).astype(held.dtype))
    held = jnp.clip(held, problem.u_min, problem.u_max).astype(held.dtype)
    return with_derivative_of(held, inputs)
