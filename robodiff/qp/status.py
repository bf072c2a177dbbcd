"""How a solve ended."""

from robodiff._common.arrays import Array
from robodiff._common.statuses import BaseStatus


class Status(BaseStatus):
    """The outcome of one problem. A status array compares with these directly: `solution.status == Status.SOLVED`."""

    SOLVED = 0, "The primal residual, the dual residual and the duality gap are all within tolerance."
    RECOVERED = 1, "The constraints cannot all hold, so some were moved. See `shift` for which, and how far."
    PRIMAL_INFEASIBLE = (
        2,
        "The constraints cannot all hold. Look for limits that cross, and at the rows with non-zero multipliers, "
        "which conflict; or pass recover=qp.ClosestFeasible(), with fewer hard rows if you already did.",
    )
    DUAL_INFEASIBLE = 3, "The cost falls without end along the direction `x`. Bound it, or add curvature to Q."
    MAX_ITER = (
        4,
        "The iterations ended short of the tolerance; this is the best point found. "
        "Raise max_iter, loosen tol, use float64 or try another method.",
    )
    TIME_LIMIT = 5, "Time ran out; this is the best point found. Solve again, raise time_limit or loosen tol."
    NON_CONVEX = 6, "Q has a negative eigenvalue. Check its signs, or add a multiple of the identity to it."
    INVALID_DATA = (
        7,
        "The data hold a NaN, or an infinity outside the limits, or a limit that is infinite on its wrong side. "
        "Check what produced them.",
    )


# Indexing this is several times quicker than calling Status.
STATUSES = tuple(Status)


def has_point(status: Array) -> Array:
    """Whether a solve ended at a solution or on its way to one."""
    return (status <= Status.RECOVERED) | (status == Status.MAX_ITER) | (status == Status.TIME_LIMIT)
