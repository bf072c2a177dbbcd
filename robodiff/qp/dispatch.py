"""Runs a method, with recovery if it is asked for, on the back end that fits."""

import functools

import jax.numpy as jnp

from robodiff._common.arrays import Array, choose
from robodiff._common.settings import Settings
from robodiff._common.xla.batches import in_chunks
from robodiff._common.xla.ordering import after
from robodiff.qp.kernels import call_solver, dispatch
from robodiff.qp.methods.choice import Method, hands_over, name_of
from robodiff.qp.methods.proximal import Proximal
from robodiff.qp.methods.unbounded import confirm_unbounded
from robodiff.qp.recovery.closest_feasible import solve_closest_feasible
from robodiff.qp.recovery.elastic import report_shift
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status


def run_method(
    method: Method, settings: Settings, backend: str, stacked: StandardForm, x: Array, w: Array, weights: Array
) -> Outcome:
    """`x` and `w` are a warm start, or empty. `weights` are those of `ClosestFeasible`, or None."""
    if weights is None or weights.size == 0:
        return _run_plainly(method, settings, backend, stacked, x, w)
    if isinstance(method, Proximal):
        return _recover(method, settings, backend, stacked, x, w, weights)
    outcome = _run_plainly(method, settings, backend, stacked, x, w)
    # A problem that needs no recovery starts it from the answer, which costs next to nothing.
    x, w = (jnp.where(outcome.status == Status.SOLVED, vector, 0) for vector in (outcome.x, outcome.w))
    stacked = stacked._replace(Q=after(x, stacked.Q))
    recovery = _recover(
        Proximal(), settings._replace(max_iterations=Proximal.default_max_iter), backend, stacked, x, w, weights
    )
    recovery = recovery._replace(iterations=outcome.iterations + recovery.iterations)
    return choose(hands_over(method, settings.max_iterations, outcome.status), recovery, outcome)


def _run_plainly(
    method: Method, settings: Settings, backend: str, stacked: StandardForm, x: Array, w: Array
) -> Outcome:
    def plain(stacked: StandardForm, x: Array, w: Array) -> Outcome:
        outcome = confirm_unbounded(lambda stacked: method._solve(settings, stacked, x, w), stacked)
        return outcome if stacked.penalty is None else report_shift(settings, stacked, outcome)

    name = method._kernel
    if name is None:
        if stacked.penalty is not None:
            raise ValueError(f"{name_of(method)} does not take qp.Elastic: use qp.InteriorPoint() or qp.Proximal()")
        return in_chunks(plain)(stacked, x, w)

    def kernel(stacked: StandardForm, x: Array, w: Array) -> Outcome:
        return call_solver(name, settings, stacked, x, w, x[:0])

    return dispatch(backend, kernel, plain, stacked, x, w)


def _recover(method: Proximal, settings: Settings, backend: str, *operands: Array) -> Outcome:
    def plain(stacked: StandardForm, *rest: Array) -> Outcome:
        return confirm_unbounded(lambda stacked: solve_closest_feasible(method, settings, stacked, *rest), stacked)

    return dispatch(backend, functools.partial(call_solver, method._kernel, settings), plain, *operands)
