"""The controller as a JAX function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from robodiff import qp
from robodiff._common.arrays import Array, Scalar, as_kappa, as_real_array, is_traced, with_derivative_of
from robodiff._common.thresholds import Threshold
from robodiff.mpc.arguments import admissible, check_past, check_problem
from robodiff.mpc.problem import LIMITS, Problem
from robodiff.mpc.soft_constraints import CLOSEST_FEASIBLE, Softness, make_softness
from robodiff.mpc.solvers import condensing
from robodiff.mpc.solvers.layout import layout_of
from robodiff.mpc.solvers.riccati import riccati
from robodiff.mpc.solvers.stages import Stages, Vectors, first_stage, make_stages, make_vectors
from robodiff.mpc.tracking import References, check_references, linear_cost, make_tracking
from robodiff.qp.internal import Recovery, has_point

# A plan is no success if the rounding of its state is over this, both in the state's own units and in its effect on the
# inputs, beside their size.
_MOST_ROUNDING = 1e-3
# In steps of the floating type, how far rounding can carry a state of the last plan beyond a row.
_ROW_ROUNDING = 16
# A shift of so many is forgiven. In float32 that would be a real distance, and only the state's own rounding is.
_SHIFT_ROUNDING = Threshold(_ROW_ROUNDING, 0.25)
_INPUT_ROUNDING = Threshold(1e-10, 1e-6)  # relative, within which an input is put on its limit


class Plan(NamedTuple):
    """What `Step` holds, as JAX arrays with the states' batch axes in front. Check `status` before using the rest."""

    u: jax.Array  # (nu,)
    inputs: jax.Array  # (horizon, nu)
    states: jax.Array  # (horizon + 1, nx)
    shift: jax.Array  # (horizon, limits)
    status: jax.Array  # a `qp.Status`
    iterations: jax.Array


class _Options(NamedTuple):
    """What the compiled program depends on."""

    limited: tuple[int, ...]  # the entries that may have a limit
    tol: float | None
    rtol: float | None
    max_iter: int | None
    backend: str


def plan(
    problem: Problem,
    x: ArrayLike,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    *,
    u_past: ArrayLike | None = None,
    recover: Recovery | None = CLOSEST_FEASIBLE,
    kappa: Scalar = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    backend: str = "auto",
    y_ref: ArrayLike | None = None,
    rtol: float | None = None,
) -> Plan:
    """The answer of a new `Controller`, under jit and vmap, with derivatives in both modes, also when it recovers.

    It is differentiable in every array of the problem, in the other arguments and in recovery's numbers. It condenses
    the problem, so its memory grows with the square of the horizon.

    Args:
        problem: the model, cost and limits.
        x: (nx,), or (..., nx) for a batch that shares all else; use vmap to batch more. The result has its floating
            type. A state that is not finite gets the status INVALID_DATA, and one so far from the origin that its
            rounding would show in the inputs gets MAX_ITER.
        x_ref: as for `Controller.step`.
        u_ref: likewise.
        u_past: likewise, but nothing is remembered between calls.
        recover: as for `Controller`.
        kappa: as for `qp.solve`. Above zero, an input at its limit still has a derivative.
        tol: as for `qp.solve`.
        max_iter: as for `qp.solve`.
        backend: as for `qp.solve`.
        y_ref: as for `Controller.step`.
        rtol: as for `qp.solve`.
    """
    check_problem(problem)
    layout = layout_of(problem)
    condensing.check_size(layout)
    x = jnp.atleast_1d(as_real_array("x", x))
    if x.shape[-1] != layout.nx:
        raise ValueError(f"the state x must have shape (..., {layout.nx}), but has {x.shape}")
    x = x.astype(jnp.result_type(x, float))
    references, past = check_references(problem, x_ref, u_ref, y_ref), check_past(problem, u_past)
    options = _Options(_limited_entries(problem), tol, rtol, max_iter, backend)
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
    options: _Options, problem: Problem, softness: Softness, references: References, past: Array, kappa: Array, x: Array
) -> Plan:
    layout, rows = layout_of(problem), np.array(options.limited, int)
    tracking = make_tracking(problem, jnp)
    data = make_stages(problem, tracking.weights, jnp), make_vectors(problem, jnp), softness
    stages, vectors, softness = jax.tree.map(lambda array: array.astype(x.dtype), data)

    # Any feedback gives the same plan, so no derivative need pass through it. The Hessian in v, which is the identity
    # in value, is then formed for the sake of its derivative.
    feedback = riccati(lax.stop_gradient(stages), jnp)
    from_variables = condensing.condense(stages, feedback, layout.is_held, jnp)
    at_rest, from_start = _about_the_state(stages, feedback.gain, vectors.c, layout.nx)
    forces = condensing.hessian_product(stages, from_variables, jnp).T
    hessian = forces @ from_variables[: layout.variables]
    recover = None if not rows.size else _for_rows(softness, rows)
    is_fixed = ~jnp.any(from_variables != 0, axis=1)  # no input can mend such a row, so its rounding is forgiven

    def plan_one(x: Array) -> Plan:
        is_valid = jnp.isfinite(x).all()
        start = first_stage(problem, jnp.where(is_valid, x, 0), past, jnp).astype(x.dtype)
        origin = start[: layout.nx]
        base, free = at_rest @ origin, from_start[:, :-1] @ start + from_start[:, -1]
        cost = linear_cost(problem, tracking, references, jnp, origin).astype(x.dtype)
        q = forces @ free[: layout.variables] + cost @ from_variables[: layout.variables]

        terms = jnp.abs(at_rest) @ jnp.abs(origin)
        below, above = _room(vectors, base, free, jnp.where(is_fixed, terms + jnp.abs(free), 0))
        limits = {"G": from_variables[rows], "h": above[rows], "h_lower": below[rows]}
        solution = qp.solve(
            qp.Problem(hessian, q, **limits if rows.size else {}),
            qp.Proximal(),
            options.tol,
            options.max_iter,
            0.0 if kappa is None else kappa,
            recover,
            backend=options.backend,
            rtol=options.rtol,
        )
        status = jnp.where(is_valid, solution.status, qp.Status.INVALID_DATA)
        # No limit has moved if the rounding of the state explains the shift.
        slight = _SHIFT_ROUNDING.of(x) * jnp.finfo(x.dtype).eps * terms.max()
        is_slight = (status == qp.Status.RECOVERED) & jnp.all(jnp.abs(solution.shift) <= slight)
        status, shift = jnp.where(is_slight, qp.Status.SOLVED, status), jnp.where(is_slight, 0, solution.shift)
        outputs = base + (free + from_variables @ solution.x), jnp.zeros_like(free).at[rows].set(shift)
        entries, shift = (jnp.where(has_point(status), array, lax.stop_gradient(array)) for array in outputs)
        inputs = _admissible(problem, entries[layout.inputs], past)
        if options.tol is None and options.rtol is None:
            is_lost = (status <= qp.Status.RECOVERED) & _is_too_far(start, feedback.gain[0], inputs)
            status = jnp.where(is_lost, qp.Status.MAX_ITER, status)
        iterations = jnp.asarray(solution.iterations)
        return Plan(inputs[0], inputs, layout.path(entries), layout.by_limit(shift, jnp), status, iterations)

    for _ in x.shape[:-1]:
        plan_one = jax.vmap(plan_one)
    return plan_one(x)


def _about_the_state(stages: Stages, gain: Array, c: Array, nx: int) -> tuple[Array, Array]:
    """The plan with v = 0, as at_rest @ x_0 + from_start @ [z_0; 1]. Returns those two matrices.

    The first term is the plant standing still at x_0, and the second is the motion from there, which (A - I) x_0 + c
    drives. So a position far from the origin drops out exactly, and is never multiplied by a gain.
    """
    horizon, nz, ny = stages.F.shape
    standing = jnp.eye(ny, nx, dtype=c.dtype)
    parts = jnp.tile(standing, (horizon, 1)), standing[:nz], stages.G[..., :nx], stages.G_terminal[:, :nx]
    at_rest = jnp.concatenate([part.reshape(-1, nx) for part in parts])
    drift = jnp.pad(stages.F[..., :nx] - standing[:nz], ((0, 0), (0, 0), (0, nz - nx)))
    last_input = jnp.eye(nz, nz + 1, dtype=c.dtype).at[:nx].set(0)
    return at_rest, condensing.coast(stages, gain, last_input, jnp.concatenate([drift, c[..., None]], axis=-1), jnp)


def _room(vectors: Vectors, base: Array, free: Array, terms: Array) -> tuple[Array, Array]:
    """The limits on what v adds to the entries base + free. One that is off by the rounding of its `terms` holds."""
    rounding = _ROW_ROUNDING * jnp.finfo(free.dtype).eps * terms
    below, above = vectors.lower - base - free, vectors.upper - base - free
    return jnp.where((below > 0) & (below <= rounding), 0, below), jnp.where(
        (above < 0) & (above >= -rounding), 0, above
    )


def _is_too_far(start: Array, gain: Array, inputs: Array) -> Array:
    """Whether the rounding of the state shows in the first input."""
    doubt = jnp.finfo(start.dtype).eps / 2 * jnp.abs(start)
    effect = jnp.abs(gain) @ jnp.where(doubt > _MOST_ROUNDING, doubt, 0)
    return effect.max() > _MOST_ROUNDING * jnp.abs(inputs).max()


def _for_rows(softness: Softness, rows: np.ndarray) -> Recovery | None:
    if softness.weights is not None:
        return qp.ClosestFeasible(softness.weights[rows])
    return None if softness.penalty is None else qp.Elastic(softness.penalty[rows])


def _admissible(problem: Problem, inputs: Array, past: Array) -> Array:
    """Finite, and exactly within their limits or at them. Only the values are mended; the solve gives derivatives."""
    inputs = jnp.where(jnp.isfinite(inputs), inputs, 0)
    rounding = _INPUT_ROUNDING.of(inputs) * jnp.abs(inputs)
    low, high = problem.u_min, problem.u_max
    held = jnp.where(inputs + rounding >= high, high, jnp.where(inputs - rounding <= low, low, inputs))
    held = held.at[0].set(admissible(problem, held[0], past).astype(held.dtype))
    return with_derivative_of(held.astype(inputs.dtype), inputs)
