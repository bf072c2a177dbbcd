"""`solve` and `relax`: checks the arguments, runs a method and attaches the derivative rule."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robodiff._common.arrays import Array, Scalar, as_kappa, choose
from robodiff._common.settings import Settings, make_settings
from robodiff.qp.derivatives import rules
from robodiff.qp.dispatch import run_method
from robodiff.qp.kernels import resolve_backend
from robodiff.qp.methods.choice import Method, check_method, check_problem, check_start, check_takes_start, name_of
from robodiff.qp.problem import RANKS, Problem, batch_shape, is_sparse
from robodiff.qp.recovery.options import ClosestFeasible, Recovery, numbers_per_row
from robodiff.qp.solution import Solution
from robodiff.qp.standard_form import Outcome, row_blocks, stack, stack_multipliers, unstack
from robodiff.qp.workspace import Workspace


def solve(
    problem: Problem,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    kappa: Scalar = 0.0,
    recover: Recovery | None = None,
    warm_start: Solution | None = None,
    backend: str = "auto",
    *,
    rtol: float | None = None,
    verbose: bool = False,
) -> Solution:
    """Solves a problem, or a batch. It works under jit and vmap, and has derivatives of any order in both modes.

    Args:
        problem: the data. The result has their floating type; float64 needs JAX's 64-bit mode. A sparse
            problem is solved as by a `Workspace`, with NumPy float64 results and no derivatives.
        method: None takes `Proximal` if there is a warm start or `ClosestFeasible`, and `InteriorPoint` otherwise.
        tol: an absolute bound on the primal residual, the dual residual and the duality gap. With neither
            this nor `rtol`, the test suits the floating type and the units, and no far origin or huge price loosens it.
        max_iter: the most iterations; the default depends on the method.
        kappa: above zero, derivatives are taken where each slack times its multiplier equals kappa, in the units
            of the cost. The values stay exact. It may be traced.
        recover: what to do if the constraints cannot all hold.
        warm_start: the solution of a similar problem with the same shapes.
        backend: "native" for the C++ kernels, "jax" for plain JAX, or "auto" for the kernels on a CPU.
        rtol: allows each residual this fraction of its largest term, on top of `tol`.
        verbose: print the residuals of each point that the method measures: every iterate of an interior-point
            method, every outer iteration of `Proximal` and every sweep of `ADMM`. Not for a batch.

    Returns:
        The solution. Numerical failures are reported in its status, per problem, and never raised.
    """
    check_problem(problem)
    method = check_method(method, prefer_proximal=warm_start is not None or isinstance(recover, ClosestFeasible))
    if warm_start is not None:
        check_start("warm_start", warm_start, problem)
        check_takes_start(method)
    if is_sparse(problem):
        _check_kappa(kappa, None)
        return _solve_sparse(
            problem,
            method,
            warm_start,
            backend,
            tol=tol,
            rtol=rtol,
            max_iter=max_iter,
            recover=recover,
            verbose=verbose,
        )
    if backend == "native" and method._kernel is None:
        raise ValueError(f"{name_of(method)} is written in JAX alone: use backend='auto' or 'jax'")
    problem = _on_device(problem)
    dtype = problem.q.dtype
    settings = make_settings(dtype, tol, max_iter, method.default_max_iter, method.polish, rtol)
    if verbose:
        if batch_shape(problem):
            raise ValueError(f"verbose is for one problem, not a batch of {batch_shape(problem)}")
        settings = settings._replace(verbose=True)
    numbers = jax.tree.map(lambda vector: vector.astype(dtype), numbers_per_row(recover, row_blocks(problem), jnp))
    run = functools.partial(_solve_one, method, settings, resolve_backend(backend))
    return _over_batch(run, problem, warm_start, _check_kappa(kappa, dtype), *numbers)


def relax(problem: Problem, solution: Solution, kappa: Scalar, backend: str = "auto") -> Solution:
    """The point of the central path where each slack times its multiplier equals kappa. It is differentiable.

    Infinite limits and rows with equal limits are no part of the barrier. The status is that of `solution`, or
    MAX_ITER if there is no such point, as when the feasible set has no interior. The duality gap of the result is
    about kappa times the number of limits.

    Args:
        problem: the data.
        solution: what `solve` returned for them.
        kappa: in the units of the cost, zero or more. It may be traced, and differentiated.
        backend: as for `solve`.
    """
    check_problem(problem)
    if is_sparse(problem):
        raise ValueError("relax needs a dense problem: convert its matrices with toarray()")
    problem = _on_device(problem)
    check_start("solution", solution, problem)
    amount = _check_kappa(kappa, problem.q.dtype)
    if amount is None:
        return solution
    return _over_batch(functools.partial(_relax_one, resolve_backend(backend)), problem, solution, amount)


def _solve_sparse(problem: Problem, method: Method, start: Solution | None, backend: str, **options: Any) -> Solution:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in vars(problem).values()):
        raise ValueError(
            "a sparse problem cannot be traced by jit, vmap or grad: make its matrices dense with toarray()"
        )
    if backend not in ("auto", "native") or method._kernel is None:
        raise ValueError("a sparse problem needs backend='auto' or 'native', and qp.InteriorPoint or qp.Proximal")
    return Workspace(problem, method, **options).solve(warm_start=start)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve_one(
    method: Method,
    settings: Settings,
    backend: str,
    problem: Problem,
    start: Solution | None,
    kappa: Array,
    weights: Array,
    penalty: Array,
) -> Solution:
    form = stack(problem, penalty)
    nothing = jnp.zeros(0, problem.q.dtype)
    x, w = (nothing, nothing) if start is None else _point_of(problem, start)
    outcome = run_method(method, settings, backend, *lax.stop_gradient((form, x, w, weights)))

    pinned = jnp.zeros(outcome.w.shape, bool)
    if weights is not None:
        pinned = rules.pinned_rows(form, outcome)
        shift = rules.least_shift(backend, form, weights, outcome)
        form = rules.shift_limits(form, shift, pinned, form.rows(outcome.x))
        outcome = outcome._replace(side=jnp.where(pinned, 1, outcome.side))
    if kappa is None:
        outcome = rules.exact_point(backend, form, outcome)
    else:
        outcome = rules.smoothed_point(backend, form, lax.stop_gradient(kappa), outcome)
    return unstack(row_blocks(problem), outcome if weights is None else outcome._replace(shift=shift), pinned, penalty)


@functools.partial(jax.jit, static_argnums=0)
def _relax_one(backend: str, problem: Problem, solution: Solution, kappa: Array) -> Solution:
    solution = jax.tree.map(lambda a: a.astype(kappa.dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, solution)
    form, point = stack(problem, solution._penalty), _point_of(problem, solution)
    form = rules.shift_limits(form, solution.shift, solution._pinned, form.rows(solution.x))
    zeros = jnp.zeros_like(solution.shift)
    start = Outcome(
        *point, zeros, zeros, zeros, solution.residuals, *map(jnp.int32, (solution.status, solution.iterations))
    )
    central = rules.central_point(backend, form, kappa, lax.stop_gradient(start), polish=True)
    # A traced kappa of zero leaves the solution as it is, derivatives included.
    shift = solution.shift if solution._penalty is None else central.shift
    x, w, shift = choose(kappa > 0, (central.x, central.w, shift), (*point, solution.shift))
    return unstack(row_blocks(problem), central._replace(x=x, w=w, shift=shift), solution._pinned, solution._penalty)


def _point_of(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    return solution.x.astype(problem.q.dtype), stack_multipliers(problem, solution).astype(problem.q.dtype)


def _on_device(problem: Problem) -> Problem:
    """The problem in one of JAX's types. A transformation may have left its arrays unchecked."""
    problem = Problem(*(getattr(problem, name) for name in RANKS))
    dtype = jax.dtypes.canonicalize_dtype(problem.q.dtype)
    return jax.tree.map(lambda array: jnp.asarray(array, dtype), problem)


def _check_kappa(kappa: Array, dtype: Any) -> Array | None:
    """None stands for a kappa that is known to be zero."""
    kappa = as_kappa(kappa)
    return None if kappa is None else jnp.asarray(kappa, dtype)


def _over_batch(
    function: Callable[..., Solution], problem: Problem, start: Solution | None, *shared: Array
) -> Solution:
    """Maps a function of one problem over the batch axes, without copying the arrays that the batch shares."""
    batch = np.broadcast_shapes(batch_shape(problem), () if start is None else start.x.shape[:-1])
    if not batch:
        return function(problem, start, *shared)

    def split(array: Array, rank: int) -> tuple[Array, int | None]:
        if array is None or array.ndim - rank < len(batch):
            return array, None
        return (array, 0) if array.shape[0] == batch[0] else (array[0], None)

    arrays, axes = zip(*(split(getattr(problem, name), rank) for name, rank in RANKS.items()), strict=True)
    start_axis = None if start is None else split(start.x, 1)[1]
    if start is not None and start_axis is None and start.x.ndim > len(batch):
        start = jax.tree.map(lambda array: array[0], start)
    return jax.vmap(
        lambda arrays, start: _over_batch(function, Problem.tree_unflatten(None, arrays), start, *shared),
        in_axes=(axes, start_axis),
    )(arrays, start)
