"""The line search and the regularisation, for all restarts at once, in NumPy."""

from typing import Any

import jax
import numpy as np

from robodiff import smoothing
from robodiff._common.arrays import Array
from robodiff.trajopt.expansion import expand_costs, linearize, tangent_size
from robodiff.trajopt.problem import Problem
from robodiff.trajopt.results import Status
from robodiff.trajopt.rollouts import Policy, Trajectory, roll_out, take, total_costs
from robodiff.trajopt.sweep import sweep

_SHARES = np.array([1, 0.5, 0.25, 0.1, 0.03, 0.01])
# The regularisation is zero, or between these. It changes by the factor for the share taken, and last for none.
_LEAST, _MOST = 0.1, 1e8
_FACTORS = np.array([0.2, 0.5, 1, 2, 4, 8, 16])
# As the annealing starts, a step may raise the cost by this share.
_UPHILL = 0.05


class Search:
    """Each restart's present trajectory, and its best so far."""

    def __init__(self, problem: Problem, guesses: np.ndarray, method: smoothing.Method) -> None:
        restarts, steps, nu = guesses.shape
        self._problem, self._method, self._limits = problem, method, problem.limits(nu)
        self._restarts = np.arange(restarts)
        resting = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (restarts, steps + 1, *leaf.shape)), problem.start)
        self.present = Trajectory(resting, guesses)
        gains = np.zeros((*guesses.shape, tangent_size(problem.dynamics, problem.start)), problem.dtype)
        self.present, self.cost = take(self._try(Policy(np.zeros_like(guesses), gains)), (slice(None), 0))
        self.best, self.best_cost = self.present, self.cost
        self.regularization, self.share = np.zeros(restarts), np.zeros(restarts)
        self.status = np.full(restarts, Status.MAX_ITER)

    def policy(self, key: Array, progress: float) -> tuple[Policy, np.ndarray]:
        """The Newton step about the present trajectories, and the fall in cost that it promises."""
        problem = self._problem
        costs = expand_costs(problem.dynamics, problem.cost, problem.final_cost, self.present)
        # Batched factorizations that run at once can deadlock XLA on two cores.
        jax.block_until_ready(costs)
        jacobians = linearize(problem.dynamics, self.present, self._method, key, progress)
        regularization = self.regularization.astype(problem.dtype)
        return jax.device_get(sweep(jacobians, costs, self.present.inputs, regularization, self._limits))

    def advance(self, key: Array, progress: float, tol: float) -> None:
        """One iteration of each restart that has not ended. None ends before `progress` is 1."""
        policy, promised = self.policy(key, progress)
        candidates, costs = self._try(policy)
        size = np.where(np.isfinite(self.cost), abs(self.cost), 0)
        running, choice, small = self.status == Status.MAX_ITER, costs.argmin(axis=1), tol * size
        lowest = costs[self._restarts, choice]
        fell = lowest < self.cost
        factor = _FACTORS[np.where(fell, choice, -1)]

        # Where nothing touches or slips yet, the exact cost is flat, or rises with the effort. Smoothed derivatives
        # point across such a plateau, so the longest step that does little harm is taken on trust.
        harmless = costs < (self.cost + _UPHILL * (1 - progress) * size)[:, None]
        trusted = ~fell & harmless.any(axis=1)
        choice = np.where(trusted, harmless.argmax(axis=1), choice)
        factor = np.where(trusted, _FACTORS[choice], factor)

        moves = running & (fell | trusted)
        chosen = take((candidates, costs), (self._restarts, choice))
        self.present, self.cost = _where(moves, chosen, (self.present, self.cost))
        self.share = np.where(moves, _SHARES[choice], 0)
        self.best, self.best_cost = _where(
            self.cost < self.best_cost, (self.present, self.cost), (self.best, self.best_cost)
        )
        if progress == 1:
            # Heavy regularisation makes any promise small.
            converged = (promised <= small) & (self.regularization <= 1)
            stalled = ~fell & ((self.regularization >= _MOST) | (promised <= small))
            ended = np.select([converged, stalled], [Status.SOLVED, Status.STALLED], Status.MAX_ITER)
            self.status = np.where(running, ended, self.status)
        scaled = np.where(factor > 1, np.maximum(self.regularization, _LEAST), self.regularization) * factor
        self.regularization = np.where(scaled < _LEAST, 0, np.minimum(scaled, _MOST))

    def return_to_best(self) -> None:
        self.present, self.cost = self.best, self.best_cost
        self.regularization = np.zeros_like(self.regularization)

    def _try(self, policy: Policy) -> tuple[Trajectory, np.ndarray]:
        problem = self._problem
        paths, failed = roll_out(problem.dynamics, self.present, policy, _SHARES.astype(problem.dtype), self._limits)
        return jax.device_get((paths, total_costs(problem.cost, problem.final_cost, paths, failed)))


def _where(mask: np.ndarray, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)
