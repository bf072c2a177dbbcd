"""How a solve ended."""

import enum

# What a solve carries as its status until it ends.
RUNNING = -1


class Status(enum.IntEnum):
    """The outcome of one problem. A status array compares with these directly: `solution.status == Status.SOLVED`."""

    SOLVED = 0
    RECOVERED = 1
    PRIMAL_INFEASIBLE = 2
    DUAL_INFEASIBLE = 3
    MAX_ITER = 4
    TIME_LIMIT = 5
    NON_CONVEX = 6
    INVALID_DATA = 7

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # Lets Status(solution.status) take a JAX scalar.
        item = getattr(value, "item", None)
        return cls(item()) if item else None


_MESSAGES = {
    Status.SOLVED: "The primal residual, the dual residual and the duality gap are all within tolerance.",
    Status.RECOVERED: "The constraints cannot all hold, so some were moved. See `shift` for which, and how far.",
    Status.PRIMAL_INFEASIBLE: (
        "The constraints cannot all hold. Look for limits that cross, and at the rows with non-zero multipliers, "
        "which conflict; or pass recover=qp.ClosestFeasible(), with fewer hard rows if you already did."
    ),
    Status.DUAL_INFEASIBLE: "The cost falls without end along the direction `x`. Bound it, or add curvature to Q.",
    Status.MAX_ITER: (
        "The iterations ended short of the tolerance; this is the best point found. "
        "Raise max_iter, loosen tol, use float64 or try another method."
    ),
    Status.TIME_LIMIT: "Time ran out; this is the best point found. Solve again, raise time_limit or loosen tol.",
    Status.NON_CONVEX: "Q has a negative eigenvalue. Check its signs, or add a multiple of the identity to it.",
    Status.INVALID_DATA: (
        "The data hold a NaN, or an infinity outside the limits, or a limit that is infinite on its wrong side. "
        "Check what produced them."
    ),
}

# Indexing this is several times quicker than calling Status.
STATUSES = tuple(Status)
