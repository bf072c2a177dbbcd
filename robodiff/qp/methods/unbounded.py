"""A ray of falling cost shows that a problem is unbounded only if it is feasible too.

native/src/qp/solvers.hpp checks that in C++.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from robodiff._common.arrays import Array, by_precision, choose
from robodiff._common.xla.batches import any_in_batch
from robodiff.qp.solution import Residuals
from robodiff.qp.standard_form import Outcome, StandardForm
from robodiff.qp.status import Status


def confirm_unbounded(solve: Callable[[StandardForm], Outcome], stacked: StandardForm) -> Outcome:
    """Solves the problem and, if that finds a ray, solves it again without its linear cost.

    The two solves are the turns of one loop, so that the method is compiled once.
    """

    def take_turn(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        first, turn = state
        has_ray = first.status == Status.DUAL_INFEASIBLE
        found = solve(stacked._replace(q=jnp.where(has_ray, 0, stacked.q)))
        # A search for a feasible point that is cut short this near has served its purpose.
        is_near = found.residuals.primal <= by_precision(stacked.q, 1e-6, 1e-3)
        is_refuted = (found.status == Status.PRIMAL_INFEASIBLE) | ((found.status == Status.MAX_ITER) & ~is_near)
        found = found._replace(iterations=first.iterations + found.iterations)
        return choose((turn == 0) | (has_ray & is_refuted), found, first), turn + 1

    def goes_on(state: tuple[Outcome, Array]) -> Array:
        outcome, turn = state
        return (turn == 0) | ((turn == 1) & any_in_batch(outcome.status == Status.DUAL_INFEASIBLE))

    x, w, zero = jnp.zeros_like(stacked.q), jnp.zeros_like(stacked.lower), jnp.zeros((), stacked.q.dtype)
    nothing = Outcome(x, w, w, w, w, Residuals(zero, zero, zero), jnp.int32(Status.MAX_ITER), jnp.int32(0))
    return lax.while_loop(goes_on, take_turn, (nothing, 0))[0]
