"""Solves one problem again and again from NumPy, without JAX's overhead."""

import dataclasses
import functools
import time
from typing import Any

import numpy as np

from robodiff import native
from robodiff._common.arrays import MatrixLike
from robodiff._common.settings import check_time_limit, kernel_limits
from robodiff.qp.methods.choice import (
    Method,
    check_method,
    check_problem,
    check_start,
    check_takes_start,
    hands_over,
    name_of,
)
from robodiff.qp.methods.proximal import Proximal
from robodiff.qp.problem import Problem
from robodiff.qp.recovery.options import Recovery, numbers_per_row
from robodiff.qp.solution import Residuals, Solution
from robodiff.qp.standard_form import row_blocks, stack_multipliers
from robodiff.qp.status import STATUSES, Status
from robodiff.qp.workspace_data import MATRICES, Arrays, copy_if_thin, copy_stacked, with_dense_matrices

_SUCCESSES = Status.SOLVED, Status.RECOVERED
# With fewer variables the dense kernel is quick whatever the zeros.
_LEAST_THIN_SIZE = 200


class Workspace:
    """A solver that keeps its memory, its factorization and its last answer. NumPy in and out, in float64.

    Each solve starts from the one before, so after a small change it takes a step or two. Give each thread its own.

    Args:
        problem: one problem, dense or sparse, which fixes the shapes and which blocks exist. It is copied.
        method: `Proximal` by default. `InteriorPoint` starts cold every time.
        tol: as for `solve`.
        max_iter: as for `solve`.
        time_limit: seconds per solve, checked between Newton steps.
        recover: as for `solve`. Without it, a large problem that is nearly all zeros is solved as a sparse one.
        rtol: as for `solve`.
        verbose: as for `solve`.
    """

    # Few workspaces need these, and setting them up would take as long as a small solve.
    _arrays: Arrays | None = None
    _weights: np.ndarray | None = None
    _penalty: np.ndarray | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        recover: Recovery | None = None,
        *,
        rtol: float | None = None,
        verbose: bool = False,
    ) -> None:
        check_problem(problem)
        may_thin = recover is None and problem.q.size >= _LEAST_THIN_SIZE
        thin = copy_if_thin(problem) if may_thin else None
        self._problem, self._data, self._is_thinned = problem, thin or copy_stacked(problem), thin is not None
        self._method = method = check_method(method, prefer_proximal=True)
        if method._kernel is None:
            raise ValueError(f"{name_of(method)} is written in JAX alone: use it through qp.solve")
        self._tolerances, self._max_iter, self._seconds = (tol, rtol), max_iter, check_time_limit(time_limit)
        self._verbose = verbose = bool(verbose)
        self._limits = kernel_limits(tol, rtol, max_iter, method.default_max_iter, method.polish, verbose)
        if recover is not None:
            numbers = numbers_per_row(recover, row_blocks(problem), np)
            self._weights, self._penalty = (None if row is None else np.array(row, np.float64) for row in numbers)
        self._last: Solution | None = None
        self._matrices_changed = self._pattern_changed = False
        self._make_kernels()

    def update(self, **arrays: MatrixLike | None) -> None:
        """Replaces arrays of the problem by name, such as `update(q=q, h=h)`. If any is refused, none changes.

        New vectors keep the factorization. New matrices cost a new one, but keep the last answer as the start.
        A sparse matrix is analysed again only if its pattern, stored zeros included, has changed.
        """
        has_matrices = not arrays.keys().isdisjoint(MATRICES)
        # Matrices that change may move their zeros, and each new pattern would cost an analysis.
        if has_matrices and self._is_thinned:
            editor = Arrays(self._problem, with_dense_matrices(self._data))
        else:
            editor = self._arrays or Arrays(self._problem, self._data)
        editor.update(arrays)
        self._is_thinned &= not has_matrices
        self._matrices_changed |= has_matrices
        self._pattern_changed |= editor.data is not self._data
        self._arrays, self._data = editor, editor.data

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
        limits, seconds = self._limits, self._seconds if time_limit is None else check_time_limit(time_limit)
        if max_iter is not None:
            limits = self._limits_for(self._method, max_iter)
        if self._pattern_changed:
            self._make_kernels()
            if warm_start is None and self._method._takes_start and self._last is not None:
                warm_start = self._last
        if warm_start is not None:
            self._start_from(warm_start)
        deadline = 0.0 if self._recovery is None else time.monotonic() + seconds
        solution = self._kernel.solve(limits, seconds, self._matrices_changed, _solution_maker())
        self._matrices_changed = False
        if self._recovery is not None:
            allowed = next(
                count for count in (max_iter, self._max_iter, self._method.default_max_iter) if count is not None
            )
            if hands_over(self._method, allowed, solution.status):
                limits = self._limits_for(Proximal(), None)
                found = self._recovery.solve(limits, max(deadline - time.monotonic(), 0.0), True, _solution_maker())
                solution = dataclasses.replace(found, iterations=solution.iterations + found.iterations)
        self._last = solution if solution.status in _SUCCESSES else None
        return solution

    def reset(self) -> None:
        """Forgets the last answer, so that the next solve starts cold."""
        self._last = None
        if self._pattern_changed:
            self._make_kernels()
        else:
            self._kernel.load()
            self._matrices_changed = False

    def _limits_for(self, method: Method, max_iter: int | None) -> Any:
        return kernel_limits(*self._tolerances, max_iter, method.default_max_iter, method.polish, self._verbose)

    def _make_kernels(self) -> None:
        kernels, method, data = native.kernels(), self._method, self._data
        is_dense = type(data[0]) is np.ndarray
        proximal = kernels.DenseProximal if is_dense else kernels.SparseProximal
        if isinstance(method, Proximal):
            self._kernel, self._recovery = proximal(*data), None
            if method.nonconvex:
                self._kernel.allow_nonconvex()
        else:
            self._kernel = (kernels.DenseInteriorPoint if is_dense else kernels.SparseInteriorPoint)(*data)
            # The least shift is the proximal method's to find.
            self._recovery = None if self._weights is None else proximal(*data)
        if self._penalty is not None:
            self._kernel.make_elastic(self._penalty)
        if self._weights is not None:
            (self._recovery or self._kernel).enable_recovery(self._weights)
        self._kernel.load()
        self._matrices_changed = self._pattern_changed = False

    def _start_from(self, start: Solution) -> None:
        check_start("warm_start", start, self._problem)
        check_takes_start(self._method)
        if self._matrices_changed:
            self.reset()
        point = start.x, stack_multipliers(self._problem, start, np)
        self._kernel.start_from(*(np.array(vector, np.float64) for vector in point))


@functools.cache
def _solution_maker() -> Any:
    names = tuple(field.name for field in dataclasses.fields(Solution))
    return native.kernels().SolutionMaker(Solution, names, Residuals, STATUSES)
