"""What a solve returns."""

import dataclasses
from typing import NamedTuple

import jax

from robodiff._common.arrays import Array, EitherArray
from robodiff.qp.status import Status


class Residuals(NamedTuple):
    """How far a point is from optimal, in the problem's own units. Infinite where no point was measured.

    Attributes:
        primal: the largest violation of a constraint, after its shift.
        dual: the largest entry of Qx + q + A'y + G'z + z_box, in magnitude.
        gap: the duality gap, in magnitude.
    """

    primal: float | jax.Array
    dual: float | jax.Array
    gap: float | jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A point, its multipliers and how the solve ended. A pytree. Check `status` before using the rest.

    The multipliers satisfy Qx + q + A'y + G'z + z_box = 0. They are positive at an upper limit and negative at a
    lower one. If the problem is infeasible they hold the certificate, and if it is unbounded x holds the direction.

    Attributes:
        x: (n,).
        y: (p,), the multipliers of A x = b.
        z: (m,), the multipliers of the limits on G x.
        z_box: (n,), the multipliers of the bounds.
        status: a `Status`; from `solve`, an integer array of such values.
        iterations: the method's steps: Newton steps and pivots, or ADMM's sweeps.
        residuals: see `Residuals`.
        shift: how far recovery moved each row's limit: up if positive, down if negative. It has an entry for each
            row of A, then of G, and then, if the problem has bounds, for each variable.
    """

    # native/src/bindings/bound_workspace.hpp fills these in their order.
    x: EitherArray
    y: EitherArray
    z: EitherArray
    z_box: EitherArray
    status: Status | jax.Array
    iterations: int | jax.Array
    residuals: Residuals
    shift: EitherArray
    _pinned: Array = dataclasses.field(repr=False)  # the rows that recovery holds at their shifted limit
    _penalty: Array = dataclasses.field(repr=False)  # per row, or None unless the solve was elastic
