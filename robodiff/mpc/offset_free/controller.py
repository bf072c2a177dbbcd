"""Offset-free tracking from noisy measurements of part of the state."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from robodiff._common.arrays import as_numbers
from robodiff.mpc.checks import as_matrices, as_vectors, as_weights, count_rows
from robodiff.mpc.controller import Controller
from robodiff.mpc.offset_free.disturbances import disturbance_model
from robodiff.mpc.offset_free.kalman import KalmanFilter
from robodiff.mpc.offset_free.target import SteadyStateTarget
from robodiff.mpc.problem import Problem
from robodiff.mpc.step import Step

_RANKS = {"A": 2, "B": 2, "c": 1, "C": 2, "D": 2}  # of the arrays that a steady state needs to be constant


class OffsetFreeController:
    """Controls from measurements y = C x, with no steady error where the model is wrong. `run_loop` takes it.

    At each tick a Kalman filter estimates the state and some constant disturbances. The steady state that meets the
    reference under those becomes the controller's `x_ref` and `u_ref`, and their drift joins its `c`. Noises are
    covariances, each a scalar, a diagonal or a matrix.

    Args:
        controller: its model must not vary by step. From now on, update it through this object.
        C: (ny, nx), what is measured.
        measurement_noise: (ny, ny).
        process_noise: (nx, nx), what one tick adds to the state.
        disturbance_noise: (nd, nd), what one tick adds to the disturbances. More of it removes an offset sooner, and
            lets more noise into the input.
        tracked: the indices of the measurements that have a reference; all by default. If they cannot all be met,
            their errors have the least sum of squares.
        B_disturbance: (nx, nd), what the disturbances add to the state in a step of the plan.
        C_disturbance: (ny, nd), what they add to the measurements. If neither is given, nd is ny: a disturbance of
            each input, and then a bias of each measurement, as far as they can be told apart.
        ticks_per_step: how many calls of `step` fall in one step of the plan.
        x0: (nx,), the first estimate. By default, the least state that explains the first measurement.

    Attributes:
        B_disturbance: as given or chosen.
        C_disturbance: likewise.
        ticks_per_step: as given.
        target: the last step's steady state (nx,) and its input (nu,), or None before the first.

    Raises:
        ValueError: a shape is wrong, or the measurements cannot reveal the state or the disturbances.
    """

    target: tuple[np.ndarray, np.ndarray] | None
    _estimate: np.ndarray  # the state, and then the disturbances
    _sent: np.ndarray  # the inputs of the last ticks, oldest first
    _answer: np.ndarray | None  # the last step's input

    def __init__(
        self,
        controller: Controller,
        C: ArrayLike,
        measurement_noise: ArrayLike,
        process_noise: ArrayLike,
        disturbance_noise: ArrayLike,
        *,
        tracked: Sequence[int] | None = None,
        B_disturbance: ArrayLike | None = None,
        C_disturbance: ArrayLike | None = None,
        ticks_per_step: int = 1,
        x0: ArrayLike | None = None,
    ) -> None:
        if not isinstance(controller, Controller):
            raise TypeError(f"controller must be an mpc.Controller, but is a {type(controller).__name__}")
        if not isinstance(ticks_per_step, int | np.integer) or ticks_per_step < 1:
            raise ValueError(f"ticks_per_step must be a whole number, one or more, but is {ticks_per_step!r}")
        problem = _constant(controller.problem)
        self._controller, self._problem, self.ticks_per_step = controller, problem, int(ticks_per_step)
        nx = len(problem.A)
        ny = count_rows("C", C, nx)
        self._C, self._tracked = as_matrices("C", C, (ny, nx), None), _indices(tracked, ny)
        model = disturbance_model(np.asarray(problem.A), np.asarray(problem.B), self._C, B_disturbance, C_disturbance)
        self.B_disturbance, self.C_disturbance = model
        self._measurement_noise = as_weights("measurement_noise", measurement_noise, ny, None)
        self._process_noise = linalg.block_diag(
            as_weights("process_noise", process_noise, nx, None),
            as_weights("disturbance_noise", disturbance_noise, self.B_disturbance.shape[1], None),
        )
        self._x0 = None if x0 is None else as_vectors("x0", x0, nx, None)
        self._filter = self._make_filter(problem)
        self._steady_state = SteadyStateTarget(problem, self._C[self._tracked])
        self.reset()

    @property
    def problem(self) -> Problem:
        """The problem as it now stands, without the disturbances."""
        return self._problem

    @property
    def state(self) -> np.ndarray:
        """(nx,), the estimate at the last step."""
        return self._estimate[: len(self._problem.A)].copy()

    @property
    def disturbance(self) -> np.ndarray:
        """(nd,), the estimate at the last step."""
        return self._estimate[len(self._problem.A) :].copy()

    @property
    def u_past(self) -> np.ndarray:
        """(steps, nu), the inputs that the last step took for those of whole steps of the plan before it."""
        return self._sent[:: self.ticks_per_step].copy()

    def step(
        self,
        y: ArrayLike,
        y_ref: ArrayLike = 0.0,
        *,
        u_sent: ArrayLike | None = None,
        u_past: ArrayLike | None = None,
        time_limit: float | None = None,
    ) -> Step:
        """Takes in a measurement, and plans from the new estimate.

        Args:
            y: (ny,), the measurement.
            y_ref: the reference, with an entry for each tracked measurement.
            u_sent: (ticks, nu), the input that was sent in each tick since the last call, or (nu,) for one tick. By
                default it is the last call's answer, for one tick.
            u_past: as for `Controller.step`; by default it follows from what was sent.
            time_limit: as for `Controller.step`.

        Raises:
            ValueError: an argument is not finite or has the wrong shape. The estimate is left as it was.
        """
        y, y_ref = np.atleast_1d(as_numbers("y", y)), as_vectors("y_ref", y_ref, len(self._tracked), None)
        if y.shape != (len(self._C),):
            raise ValueError(f"the measurement y must have shape ({len(self._C)},), but has {y.shape}")
        estimate, sent = self._predict(y, u_sent)
        estimate = self._filter.correct(estimate, y)
        x, disturbance = np.split(estimate, [len(self._problem.A)])

        drift = self._problem.c + self.B_disturbance @ disturbance
        goal = y_ref - self.C_disturbance[self._tracked] @ disturbance
        target = self._steady_state.find(x, drift, goal) or self.target or (x, np.zeros(sent.shape[1]))
        self._controller.update(c=drift)
        if u_past is None and len(sent):
            u_past = sent[:: self.ticks_per_step]
        step = self._controller.step(x, *target, u_past=u_past, time_limit=time_limit)
        self._estimate, self._sent, self._answer, self.target = estimate, sent, step.u.copy(), target
        return step

    def update(self, **arrays: ArrayLike) -> None:
        """Like `Controller.update`. The estimate is kept, and a new A, B or c gets a new filter."""
        problem = _constant(self._problem.replace(**arrays))
        kalman = self._filter if arrays.keys().isdisjoint(("A", "B", "c")) else self._make_filter(problem)
        steady_state = SteadyStateTarget(problem, self._C[self._tracked])
        self._controller.update(**arrays)
        self._problem, self._filter, self._steady_state = problem, kalman, steady_state

    def reset(self) -> None:
        """Forgets the estimate, the last plan and the past inputs."""
        self._controller.reset()
        self._estimate = np.zeros(len(self._process_noise))
        self._sent = np.repeat(self._controller.u_past, self.ticks_per_step, axis=0)
        self._answer = self.target = None

    def _make_filter(self, problem: Problem) -> KalmanFilter:
        step = np.column_stack([problem.A, self.B_disturbance, problem.B, problem.c])
        measured = np.hstack([self._C, self.C_disturbance])
        return KalmanFilter(step, measured, self._process_noise, self._measurement_noise, self.ticks_per_step)

    def _predict(self, y: np.ndarray, u_sent: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """The estimate before this measurement, and the inputs of the last ticks, oldest first."""
        if self._answer is None:
            x = np.linalg.lstsq(self._C, y)[0] if self._x0 is None else self._x0
            return np.concatenate([x, self.disturbance]), self._sent
        inputs = self._answer if u_sent is None else as_numbers("u_sent", u_sent)
        inputs = np.atleast_2d(inputs)
        if inputs.shape[1:] != self._answer.shape:
            raise ValueError(f"u_sent must have shape (ticks, {len(self._answer)}), but has {inputs.shape}")
        estimate, sent = self._estimate, np.concatenate([self._sent, inputs])
        first = len(self._sent) - self._problem.delay * self.ticks_per_step
        for u in sent[first : first + len(inputs)]:
            estimate = self._filter.predict(estimate, u)
        return estimate, sent[len(inputs) :]


def _constant(problem: Problem) -> Problem:
    for name, rank in _RANKS.items():
        if getattr(problem, name).ndim > rank:
            raise ValueError(f"a steady state needs one model for all steps, but the problem's {name} varies by step")
    return problem


def _indices(tracked: Sequence[int] | None, count: int) -> np.ndarray:
    indices = np.arange(count) if tracked is None else np.atleast_1d(tracked)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not np.all((indices >= 0) & (indices < count)):
        raise ValueError(f"tracked must list indices of measurements, below {count}, but is {tracked!r}")
    return indices
