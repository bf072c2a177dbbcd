"""How a solve, or an optimisation over solutions, ended."""

from robodiff._common.statuses import BaseStatus


class Status(BaseStatus):
    """The last two come from `minimize` alone."""

    SOLVED = 0, "The first-order conditions hold within tolerance."
    PRIMAL_INFEASIBLE = 2, "No small move lowers the violation of the constraints. Another start may find a way."
    MAX_ITER = 4, "The steps ran out. Raise max_iter, loosen tol, or check that the cost is bounded below."
    INVALID_DATA = 7, "A function or one of its derivatives is not finite at x. Check its domain."
    STALLED = 9, "No step makes progress, as at a kink or beside points where a lower solve fails. Try another start."
    LOWER_FAILED = 12, "A lower solve failed at x. Start where they all succeed, or widen `accept`."
