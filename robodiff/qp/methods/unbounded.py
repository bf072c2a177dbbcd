"""A ray of falling cost shows that a problem is unbounded only if it is feasible too.

native/src/qp/solvers.hpp checks that in C++.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, choose
from robodiff._common.thresholds import Threshold
from robodiff._common.xla.batches import any_in_batch
from robodiff.qp.solution import Residuals
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status

_NEARLY_FEASIBLE = Threshold(1e-6, 1e-3)  # near enough for a search that is cut short


def confirm_unbounded(solve: Callable[[StandardForm], Outcome], form: StandardForm) -> Outcome:
    """Solves the problem and, if that finds a ray, solves it again without its linear cost.

    The two solves are the turns of one loop, so that the method is compiled once.
    """

    def take_turn(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        first, turn = state
        has_ray = first.status == Status.DUAL_INFEASIBLE
        found = solve(form._replace(q=jnp.where(has_ray, 0, form.q)))
        is_near = found.residuals.primal <= _NEARLY_FEASIBLE.of(form.q)
        is_refuted = (found.status == Status.PRIMAL_INFEASIBLE) | ((found.status == Status.MAX_ITER) & ~is_near)
        found = found._replace(iterations=first.iterations + found.iterations)
        return choose((turn == 0) | (has_ray & is_refuted), found, first), turn + 1

    def goes_on(state: tuple[Outcome, Array]) -> Array:
        outcome, turn = state
        return (turn == 0) | ((turn == 1) & any_in_batch(outcome.status == Status.DUAL_INFEASIBLE))

    x, w, zero = jnp.zeros_like(form.q), jnp.zeros_like(form.lower), jnp.zeros((), form.q.dtype)
    nothing = Outcome(x, w, w, w, w, Residuals(zero, zero, zero), jnp.int32(Status.MAX_ITER), jnp.int32(0))
    return lax.while_loop(goes_on, take_turn, (nothing, 0))[0]
