"""The steady state at which the tracked measurements meet their reference, in spite of the disturbances."""

import numpy as np

from robodiff import qp
from robodiff.mpc.problem import Problem
from robodiff.mpc.solvers.layout import layout_of
from robodiff.mpc.solvers.stages import make_vectors

# Where many steady states would do, the smallest input decides. Nearness to the present state only breaks the ties.
_STATE_WEIGHT = 1e-6


class SteadyStateTarget:
    """Finds x and u with x = A x + B u + c, within the limits of the plan's end, and with `tracked @ x` nearest a goal.

    Args:
        problem: its A, B, C and D must not vary by step.
        tracked: (k, nx).
    """

    def __init__(self, problem: Problem, tracked: np.ndarray) -> None:
        layout, vectors = layout_of(problem), make_vectors(problem)
        nx, nu = layout.nx, layout.nu
        self._equalities = np.block([[problem.A - np.eye(nx), problem.B], [tracked, np.zeros((len(tracked), nu))]])
        self._rows = np.vstack([np.eye(nx + nu), np.hstack([problem.C, problem.D])])
        entries = np.concatenate([layout.states[-1], layout.inputs[-1], layout.rows[-1]])
        self._lower, self._upper = vectors.lower[entries], vectors.upper[entries]

        cost = np.diag(np.r_[np.full(nx, _STATE_WEIGHT), np.ones(nu)])
        free = qp.Problem(cost, np.zeros(nx + nu), self._equalities, np.zeros(len(self._equalities)))
        limited = free.replace(G=self._rows, h=self._upper, h_lower=self._lower)
        is_hard = np.arange(len(self._equalities)) < nx
        self._free = qp.Workspace(free, recover=qp.ClosestFeasible(hard=is_hard))
        is_hard = np.r_[is_hard, np.ones(len(self._rows), bool)]
        self._limited = qp.Workspace(limited, recover=qp.ClosestFeasible(hard=is_hard))

    def find(self, x: np.ndarray, c: np.ndarray, goal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The steady state and its input, from the present state x. None if no input can balance the drift c.

        If no steady state keeps the limits, they are left to the controller.
        """
        nx = len(x)
        values, right = self._rows[:, :nx] @ x, np.concatenate([-c, goal]) - self._equalities[:, :nx] @ x
        self._limited.update(b=right, h=self._upper - values, h_lower=self._lower - values)
        solution = self._limited.solve()
        if solution.status > qp.Status.RECOVERED:
            self._free.update(b=right)
            solution = self._free.solve()
        found = np.asarray(solution.x)
        return None if solution.status > qp.Status.RECOVERED else (x + found[:nx], found[nx:])
