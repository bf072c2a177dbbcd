"""The controller: one call from a state to an input."""

import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import is_traced
from robodiff._common.settings import check_time_limit
from robodiff.mpc.arguments import admissible, check_past, check_problem, check_state
from robodiff.mpc.problem import MATRICES, Problem
from robodiff.mpc.soft_constraints import CLOSEST_FEASIBLE, make_softness
from robodiff.mpc.solvers.condensed import CondensedEngine
from robodiff.mpc.solvers.condensing import CondensingError
from robodiff.mpc.solvers.layout import layout_of
from robodiff.mpc.solvers.stages import first_stage, make_stages, make_vectors
from robodiff.mpc.solvers.stagewise import StagewiseEngine
from robodiff.mpc.step import Step
from robodiff.mpc.tracking import References, check_references, linear_cost, make_tracking
from robodiff.qp.internal import STATUSES, Recovery

_REFUSED = -1
_SOLVERS = ("auto", "condensed", "stagewise")
# Beyond this many inputs in a plan, the condensed solver has the slower worst step, and is slow to set up.
_MOST_CONDENSED_INPUTS = 400


class Controller:
    """Solves a `Problem` from each new state, starting from its last plan. NumPy in and out, in float64.

    Give each thread its own controller.

    Args:
        problem: the model, cost and limits.
        tol: as for `qp.solve`.
        max_iter: the most Newton steps in one control step.
        time_limit: seconds per control step, checked between Newton steps.
        recover: what to do if the limits cannot all hold: `qp.ClosestFeasible`, `qp.Elastic`, or None to report it.
            Their numbers are a scalar, one per name in `problem.limit_names`, or a dictionary by those names, and may
            vary by step; `hard` is a list of names. Dynamics and the limits on inputs and rates never move. Nor does
            a row on the inputs alone, unless it is given a number of its own.
        solver: "condensed", "stagewise", or "auto" to choose between them; see docs/mpc.md.
        rtol: as for `qp.solve`.
    """

    def __init__(
        self,
        problem: Problem,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        recover: Recovery | None = CLOSEST_FEASIBLE,
        solver: str = "auto",
        *,
        rtol: float | None = None,
    ) -> None:
        check_problem(problem)
        if is_traced(problem):
            raise TypeError("a Controller cannot be traced by jit, vmap or grad: use mpc.plan")
        if solver not in _SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(map(repr, _SOLVERS))}, but is {solver!r}")
        self._problem = problem = problem._checked()
        self._tolerances, self._max_iter, self._recover, self._solver = (tol, rtol), max_iter, recover, solver
        self._time_limit = check_time_limit(time_limit)
        self._layout = layout_of(problem)
        self._result_size = 2 * self._layout.size + 1
        self._softness, self._tracking = make_softness(problem, recover), make_tracking(problem)
        self._engine = self._make_engine(problem)
        self._past = check_past(problem, None)
        self._is_augmented = bool(len(self._past)) or self._layout.has_blocks
        self._cost_at_zero = self._cost_without_references()

    @property
    def problem(self) -> Problem:
        """The problem as it now stands."""
        return self._problem

    @property
    def solver(self) -> str:
        """The solver in use: "condensed" or "stagewise"."""
        return "condensed" if isinstance(self._engine, CondensedEngine) else "stagewise"

    @property
    def u_past(self) -> np.ndarray:
        """(steps, nu), what the next step takes for the past inputs. It is empty without delay and rates."""
        return self._past.copy()

    def step(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        *,
        u_past: ArrayLike | None = None,
        time_limit: float | None = None,
        y_ref: ArrayLike | None = None,
    ) -> Step:
        """Plans from a state. The references hold for this step alone, and are zero by default.

        Args:
            x: (nx,), the present state. It need not be within the limits.
            x_ref: (nx,), or (horizon, nx) for steps 1..T. The cost is then on x - x_ref; the limits stay on x.
            u_ref: (nu,), or (horizon, nu) for steps 0..T-1. R then weighs u - u_ref.
            u_past: (steps, nu), the inputs sent in the last `delay` steps, oldest first; or (nu,), the last one, if
                only rates need it. By default they are the answers to the last calls, and before those the allowed
                input nearest zero.
            time_limit: overrides the controller's, for this step.
            y_ref: (ny,), or (horizon, ny) for steps 1..T, if the problem has outputs; those of `x_ref` by default.

        Raises:
            ValueError: an argument is not finite or has the wrong shape. The controller is left as it was.
        """
        layout, cost, past = self._layout, self._cost_at_zero, self._past
        if x_ref is not None or u_ref is not None or y_ref is not None:
            cost = linear_cost(self._problem, self._tracking, check_references(self._problem, x_ref, u_ref, y_ref))
        seconds = self._time_limit if time_limit is None else check_time_limit(time_limit)
        if u_past is not None:
            past = check_past(self._problem, u_past)
        if is_augmented := self._is_augmented:
            x = first_stage(self._problem, check_state(layout, x), past)

        result = np.empty(self._result_size)
        status = self._engine.step(x, cost, seconds, result)
        if status == _REFUSED:
            if is_augmented:
                raise ValueError("the state overflows when it is carried through the delay")
            status = self._engine.step(check_state(layout, x), cost, seconds, result)
        step = Step(STATUSES[status], result, layout, self._problem.limit_names)
        if is_augmented and len(past):
            self._remember(past, step.u)
        return step

    def update(self, **arrays: ArrayLike) -> None:
        """Replaces arrays of the problem for all later steps, like `Problem.replace`. If any is refused, none changes.

        New limits and a new c keep the factorization. New matrices, as from a new linearisation, make an "auto"
        controller take the stage-wise solver, which reads them quickly and keeps the last plan as its start.
        """
        problem = self._problem.replace(**arrays)
        if arrays.keys().isdisjoint(MATRICES):
            self._engine.set_vectors(make_vectors(problem))
        elif len(check_past(problem, None)) != len(self._past) or layout_of(problem).nz != self._layout.nz:
            raise ValueError("R_rate cannot come or go in an update: make the problem with R_rate=0, and update that")
        else:
            # C decides which rows are on the inputs alone.
            softness = make_softness(problem, self._recover) if "C" in arrays else self._softness
            tracking = make_tracking(problem)
            data = make_stages(problem, tracking.weights), make_vectors(problem), softness
            if self._solver == "auto" and self.solver == "condensed":
                self._engine = StagewiseEngine(*data, self._tolerances, self._max_iter)
            else:
                self._engine.set_stages(*data)
            self._softness, self._tracking = softness, tracking
        self._problem = problem
        self._cost_at_zero = self._cost_without_references()

    def reset(self) -> None:
        """Forgets the last plan and the past inputs, so that the next step starts cold."""
        self._engine.reset()
        self._past = check_past(self._problem, None)

    def _make_engine(self, problem: Problem) -> CondensedEngine | StagewiseEngine:
        data = make_stages(problem, self._tracking.weights), make_vectors(problem), self._softness
        is_short = self._layout.inputs[~self._layout.is_held].size <= _MOST_CONDENSED_INPUTS
        if self._solver == "condensed" or (self._solver == "auto" and is_short):
            try:
                return CondensedEngine(self._layout, *data, self._tolerances, self._max_iter)
            except CondensingError:
                if self._solver == "condensed":
                    raise
        return StagewiseEngine(*data, self._tolerances, self._max_iter)

    def _cost_without_references(self) -> np.ndarray | None:
        """The linear cost of a step that has none. Only a drift under "lqr" gives it any."""
        if self._tracking.tail_slope is None or not self._problem.c.any():
            return None
        return linear_cost(self._problem, self._tracking, References())

    def _remember(self, past: np.ndarray, u: np.ndarray) -> None:
        """Also holds u to its rate limits, which a solve meets only to its tolerance, or not at all if it failed."""
        if self._problem.du_min.size:
            u[:] = admissible(self._problem, u, past)
        self._past = np.concatenate([past[1:], u[None]])
