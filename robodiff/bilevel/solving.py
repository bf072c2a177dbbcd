"""`solve`: checks the arguments, runs the steps and attaches the derivatives."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, all_in_batch, as_real_array, choose
from robodiff._common.settings import Settings, make_settings
from robodiff._common.statuses import RUNNING
from robodiff.bilevel.implicit import follow
from robodiff.bilevel.optimality import judge
from robodiff.bilevel.program import Instance, Program, Solution
from robodiff.bilevel.status import Status
from robodiff.bilevel.steps import Iterate, first_iterate, step, stiffened
from robodiff.qp import Residuals

DEFAULT_MAX_ITER = 150
# Unrolled derivatives converge behind the values, and have not begun to if the start is the solution.
TRAILING_STEPS = 4


def solve(
    program: Program,
    x0: ArrayLike,
    parameters: Any = None,
    *,
    derivatives: str = "implicit",
    tol: float | None = None,
    max_iter: int | None = None,
    first_order_steps: int = 3,
) -> Solution:
    """Finds a local solution by an augmented Lagrangian method. It works under jit and vmap.

    Args:
        program: the functions.
        x0: (n,), the start, which need not be feasible. The result has its floating type.
        parameters: a pytree of arrays, the functions' second argument. The solution's x, y and z have derivatives
            with respect to it, in forward and reverse mode.
        derivatives: "implicit" differentiates the optimality conditions, and gives zero unless the status is SOLVED.
            "unrolled" differentiates the steps, which costs more but also holds at MAX_ITER and PRIMAL_INFEASIBLE.
        tol: an absolute bound on the three residuals. The default suits the floating type and has a relative part.
        max_iter: the most steps, of both kinds together.
        first_order_steps: how many cautious steps come before Newton's.

    Returns:
        The solution. Numerical failures are reported in its status, and never raised.
    """
    if not isinstance(program, Program):
        raise TypeError(f"program must be a bilevel.Program, but is {program!r}")
    if derivatives not in ("implicit", "unrolled"):
        raise ValueError(f"derivatives must be 'implicit' or 'unrolled', but is {derivatives!r}")
    if not isinstance(first_order_steps, numbers.Integral) or first_order_steps < 0:
        raise ValueError(f"first_order_steps must be a Python integer, zero or more, but is {first_order_steps!r}")
    x0 = jnp.asarray(as_real_array("x0", x0))
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a vector with some entries, but has shape {x0.shape}; use vmap for a batch")
    x0 = x0.astype(jnp.promote_types(x0.dtype, jnp.float32) if jnp.issubdtype(x0.dtype, jnp.floating) else float)
    settings = make_settings(x0.dtype, tol, max_iter, DEFAULT_MAX_ITER, polish=False)
    with jax.default_matmul_precision("highest"):
        return _solve(program, settings, derivatives == "unrolled", x0, parameters, first_order_steps)


class _Progress(NamedTuple):
    iterate: Iterate
    status: Array
    residuals: Residuals
    steps: Array
    verdicts: Array  # how many iterates have had a status
    finished: Array


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    program: Program, settings: Settings, unrolled: bool, x0: Array, parameters: Any, first_order_steps: Array
) -> Solution:
    instance = Instance(program, parameters)
    if unrolled:
        usable = jnp.isfinite(instance.cost(x0)) & jnp.isfinite(instance.rows(x0)).all()
        end = _run(Instance(program, _frozen_unless(usable, parameters)), settings, True, x0, first_order_steps)
        x, w = end.iterate[:2]
    else:
        fixed = Instance(program, lax.stop_gradient(parameters))
        end = lax.stop_gradient(_run(fixed, settings, False, lax.stop_gradient(x0), first_order_steps))
        usable, (x, w, lagrangian) = end.status == Status.SOLVED, end.iterate[:3]
        local = lax.stop_gradient(fixed.expand(x, w))
        x, w = follow(Instance(program, _frozen_unless(usable, parameters)), x, w, lagrangian.is_equality, local)
    x, w = _frozen_unless(usable, (x, w))
    y, z = jnp.split(w, [jax.eval_shape(instance.blocks, x)[0].size])
    return Solution(x, y, z, jnp.where(end.status == RUNNING, Status.MAX_ITER, end.status), end.steps, end.residuals)


def _run(instance: Instance, settings: Settings, unrolled: bool, x0: Array, first_order_steps: Array) -> _Progress:
    def advance(progress: _Progress) -> _Progress:
        iterate, _, _, steps, verdicts, _ = progress
        local = instance.expand(iterate.x, iterate.w)
        status, residuals, standing = judge(settings, *lax.stop_gradient((iterate, local)))
        verdicts += status != RUNNING
        finished = (status != RUNNING) & (verdicts > TRAILING_STEPS * unrolled)
        finished |= (status == Status.INVALID_DATA) | (steps >= settings.max_iterations)
        start = stiffened(iterate, status == Status.SOLVED) if unrolled else iterate
        following = step(instance, start, local, (steps < first_order_steps) & (verdicts == 0), standing)
        return _Progress(choose(finished, iterate, following), status, residuals, steps + ~finished, verdicts, finished)

    zero, unmeasured = jnp.int32(0), Residuals(*jnp.full(3, jnp.inf, x0.dtype))
    start = _Progress(first_iterate(instance, x0), jnp.int32(RUNNING), unmeasured, zero, zero, jnp.bool_(False))
    if not unrolled:
        return lax.while_loop(lambda progress: ~progress.finished, advance, start)

    # Reverse mode needs a loop of fixed length. It keeps only the iterates, and idle turns cost next to nothing.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(progress: _Progress, _: None) -> tuple[_Progress, None]:
        def work(progress: _Progress) -> _Progress:
            return choose(progress.finished, progress, advance(progress))

        return lax.cond(all_in_batch(progress.finished), lambda progress: progress, work, progress), None

    return lax.scan(turn, start, length=settings.max_iterations + 1)[0]


def _frozen_unless(usable: Array, tree: Any) -> Any:
    """Selecting, unlike multiplying by zero, keeps one problem's NaN out of the gradient that a batch shares."""

    def freeze(leaf: Array) -> Array:
        return jnp.where(usable, leaf, lax.stop_gradient(leaf)) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(freeze, tree)
