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
    method: Method, settings: Settings, backend: str, form: StandardForm, x: Array, w: Array, weights: Array
) -> Outcome:
    """`x` and `w` are a warm start, or empty. `weights` are those of `ClosestFeasible`, or None."""
    if weights is None or weights.size == 0:
        return _run_plainly(method, settings, backend, form, x, w)
    if isinstance(method, Proximal):
        return _recover(method, settings, backend, form, x, w, weights)
    outcome = _run_plainly(method, settings, backend, form, x, w)
    # A problem that needs no recovery starts it from the answer, which costs next to nothing.
    x, w = (jnp.where(outcome.status == Status.SOLVED, vector, 0) for vector in (outcome.x, outcome.w))
    form = form._replace(Q=after(x, form.Q))
    recovery = _recover(
        Proximal(), settings._replace(max_iterations=Proximal.default_max_iter), backend, form, x, w, weights
    )
    recovery = recovery._replace(iterations=outcome.iterations + recovery.iterations)
    return choose(hands_over(method, settings.max_iterations, outcome.status), recovery, outcome)


def _run_plainly(method: Method, settings: Settings, backend: str, form: StandardForm, x: Array, w: Array) -> Outcome:
    def plain(form: StandardForm, x: Array, w: Array) -> Outcome:
        outcome = confirm_unbounded(lambda form: method._solve(settings, form, x, w), form)
        return outcome if form.penalty is None else report_shift(settings, form, outcome)

    name = method._kernel
    if name is None:
        if form.penalty is not None:
            raise ValueError(f"{name_of(method)} does not take qp.Elastic: use qp.InteriorPoint() or qp.Proximal()")
        return in_chunks(plain)(form, x, w)

    def kernel(form: StandardForm, x: Array, w: Array) -> Outcome:
        return call_solver(name, settings, form, x, w, x[:0])

    return dispatch(backend, kernel, plain, form, x, w)


def _recover(method: Proximal, settings: Settings, backend: str, *operands: Array) -> Outcome:
    def plain(form: StandardForm, *rest: Array) -> Outcome:
        return confirm_unbounded(lambda form: solve_closest_feasible(method, settings, form, *rest), form)

    return dispatch(backend, functools.partial(call_solver, method._kernel, settings), plain, *operands)
