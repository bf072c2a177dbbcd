"""Solves one problem again and again from NumPy, without JAX's overhead."""

from typing import Any

import numpy as np

from robodiff import native
from robodiff.arrays import Array
from robodiff.qp.arrays import Arrays
from robodiff.qp.derivatives import pinned_rows
from robodiff.qp.methods import Method, check_method, check_problem, check_start, check_takes_start, name_of
from robodiff.qp.problem import Problem, batch_shape
from robodiff.qp.proximal import Proximal
from robodiff.qp.recovery import Recovery, numbers_per_row
from robodiff.qp.settings import check_time_limit, make_settings
from robodiff.qp.solution import Residuals, Solution
from robodiff.qp.stacked import Outcome, row_blocks, stack_multipliers, unstack
from robodiff.qp.status import STATUSES, Status


class Workspace:
    """A solver that keeps its memory, its factorization and its last answer. NumPy in and out, in float64.

    Each solve starts from the one before, so after a small change it takes a step or two. Give each thread its own.

    Args:
        problem: one problem, dense or sparse, which fixes the shapes and which blocks exist. It is copied.
        method: `Proximal` by default. `InteriorPoint` starts cold every time.
        tol: as for `solve`.
        max_iter: as for `solve`.
        time_limit: seconds per solve, checked between Newton steps.
        recover: as for `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        recover: Recovery | None = None,
    ) -> None:
        check_problem(problem)
        if batch_shape(problem):
            raise ValueError(f"a Workspace holds one problem, not a batch of {batch_shape(problem)}: use qp.solve")
        self._method = check_method(method, prefer_proximal=True)
        if self._method._kernel is None:
            raise ValueError(f"{name_of(self._method)} is written in JAX alone: use it through qp.solve")
        self._tol, self._max_iter, self._time_limit = tol, max_iter, time_limit
        self._limits = self._make_limits(self._method, max_iter, time_limit)
        self._problem = problem
        self._blocks = row_blocks(problem)
        self._arrays = Arrays(problem)
        numbers = numbers_per_row(recover, self._blocks, np)
        self._weights, self._penalty = (None if vector is None else np.array(vector, np.float64) for vector in numbers)
        self._last: Solution | None = None
        self._make_kernels()

    def update(self, **arrays: Array) -> None:
        """Replaces arrays of the problem by name, such as `update(q=q, h=h)`. If any is refused, none changes.

        New vectors keep the factorization. New matrices cost a new one, but keep the last answer as the start.
        A sparse matrix is analysed again only if its pattern, stored zeros included, has changed.
        """
        self._arrays.update(arrays)

    def solve(
        self, max_iter: int | None = None, time_limit: float | None = None, warm_start: Solution | None = None
    ) -> Solution:
        """Solves the problem as it now stands. The arrays returned are the caller's to keep.

        If a limit cuts the solve short, the result is the best point so far, and the next solve goes on from there.

        Args:
            max_iter: overrides the workspace's, for this solve.
            time_limit: likewise, in seconds.
            warm_start: a start to use in place of the last answer.
        """
        max_iter = self._max_iter if max_iter is None else max_iter
        time_limit = self._time_limit if time_limit is None else time_limit
        is_usual = max_iter is self._max_iter and time_limit is self._time_limit
        limits = self._limits if is_usual else self._make_limits(self._method, max_iter, time_limit)
        if self._arrays.pattern_changed:
            self._make_kernels()
            if warm_start is None and self._method._takes_start and self._last is not None:
                warm_start = self._last
        if warm_start is not None:
            self._start_from(warm_start)
        solution = self._run(self._kernel, limits, self._arrays.matrices_changed)
        self._arrays.matrices_changed = False
        is_stuck = solution.status == Status.MAX_ITER and max_iter is None
        if self._recovery is not None and (solution.status == Status.PRIMAL_INFEASIBLE or is_stuck):
            solution = self._run(self._recovery, self._make_limits(Proximal(), None, time_limit), True)
        self._last = solution if solution.status <= Status.RECOVERED else None
        return solution

    def reset(self) -> None:
        """Forgets the last answer, so that the next solve starts cold."""
        self._last = None
        if self._arrays.pattern_changed:
            self._make_kernels()
        else:
            self._kernel.load()
            self._arrays.matrices_changed = False

    def _make_kernels(self) -> None:
        def make(method: str) -> Any:
            kind = "Sparse" if self._arrays.is_sparse else "Dense"
            return getattr(native.kernels(), kind + method)(*self._arrays.data[:5])

        is_proximal = isinstance(self._method, Proximal)
        self._kernel = make("Proximal" if is_proximal else "InteriorPoint")
        if isinstance(self._method, Proximal) and self._method.nonconvex:
            self._kernel.allow_nonconvex()
        if self._penalty is not None:
            self._kernel.make_elastic(self._penalty)
        # The least shift is the proximal method's to find.
        self._recovery = None if is_proximal or self._weights is None else make("Proximal")
        if self._weights is not None:
            (self._recovery or self._kernel).enable_recovery(self._weights)
        self._kernel.load()
        self._arrays.matrices_changed = self._arrays.pattern_changed = False

    def _run(self, kernel: Any, limits: Any, reload: bool) -> Solution:
        data = self._arrays.data
        n, rows = data.q.size, data.lower.size
        result = np.empty(n + 4 * rows + 5)
        kernel.solve(limits, reload, result)
        primal, dual, gap, status, iterations = result[-5:].tolist()
        w, side, shift, pressure = result[n:-5].reshape(4, rows)
        status = STATUSES[int(status)]
        outcome = Outcome(result[:n], w, side, shift, pressure, Residuals(primal, dual, gap), status, int(iterations))
        has_pins = status is Status.RECOVERED and self._weights is not None
        return unstack(
            self._blocks, outcome, pinned_rows(data, outcome) if has_pins else np.zeros(rows, bool), self._penalty, np
        )

    def _make_limits(self, method: Method, max_iter: int | None, time_limit: float | None) -> Any:
        settings = make_settings(np.float64, self._tol, max_iter, method.default_max_iter, method.polish)
        return native.kernels().Limits(*settings, check_time_limit(time_limit))

    def _start_from(self, start: Solution) -> None:
        check_start("warm_start", start, self._problem)
        check_takes_start(self._method)
        if self._arrays.matrices_changed:
            self.reset()
        point = start.x, stack_multipliers(self._problem, start, np)
        self._kernel.start_from(*(np.array(vector, np.float64) for vector in point))
