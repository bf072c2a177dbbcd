"""Iterative LQR, with smoothed derivatives and exact rollouts."""

import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from robodiff import smoothing
from robodiff._common.arrays import Array, as_numbers, as_positive
from robodiff.trajopt.problem import Problem
from robodiff.trajopt.results import History, Plan, Status
from robodiff.trajopt.rollouts import take
from robodiff.trajopt.search import Search


def ilqr(
    problem: Problem,
    guess: ArrayLike,
    method: smoothing.Method | None = None,
    key: jax.Array | None = None,
    *,
    max_iter: int = 100,
    anneal: int | None = None,
    tol: float = 1e-6,
    progress_bar: bool | None = None,
) -> Plan:
    """Finds a locally best trajectory. Check the plan's `status`. It compiles its own parts, and cannot be traced.

    Args:
        problem: the dynamics, start, costs and limits.
        guess: inputs, (T, nu); or (restarts, T, nu), which are all improved in one batch. They are clipped to the
            limits.
        method: how the dynamics are linearised: `smoothing.Exact()`, the default, `Barrier` or `Sampling`.
        key: a JAX random key, for `Sampling`.
        max_iter: the most iterations.
        anneal: the iterations over which the method's schedules run, and the cost may rise. By default they are
            three quarters of `max_iter`, or none for `Exact`. The rest go on from the best trajectory so far.
        tol: the search ends once a Newton step promises to lower the cost by less than this share.
        progress_bar: whether to show one on standard error; by default, if that is a terminal.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a trajopt.Problem, but is a {type(problem).__name__}")
    method = smoothing.Exact() if method is None else method
    if not isinstance(method, smoothing.Method):
        raise TypeError(f"method must be one of smoothing's Exact, Barrier and Sampling, but is {method!r}")
    guesses, tol = _as_guesses(guess).astype(problem.dtype), float(as_positive("tol", tol, allow_zero=True))
    anneal = _check_iterations(max_iter, anneal, method)

    def key_of(iteration: int) -> Array:
        return None if key is None else jax.random.fold_in(key, iteration)

    search, unused = Search(problem, guesses, method), np.zeros(len(guesses))
    record = [(search.cost, unused, unused, unused)]
    with tqdm(range(max_iter), "iLQR", disable=None if progress_bar is None else not progress_bar) as bar:
        for iteration in bar:
            if iteration == anneal:
                search.return_to_best()
            progress, regularization = 1.0 if iteration >= anneal else iteration / anneal, search.regularization
            search.advance(key_of(iteration), progress, tol)
            record.append((search.cost, search.share, regularization, unused + progress))
            bar.set_postfix(cost=f"{search.best_cost.min():.4g}", refresh=False)
            if np.all(search.status != Status.MAX_ITER):
                break

    search.return_to_best()
    policy, _ = search.policy(key_of(max_iter), 1.0)
    winner = int(search.cost.argmin())
    (states, inputs), cost, gains, status = take((search.best, search.cost, policy.gains, search.status), winner)
    if not np.isfinite(cost):
        status = Status.FAILED_ROLLOUT
    elif not np.isfinite(gains).all():
        status = Status.INVALID_DERIVATIVES
    history = History(*map(np.array, zip(*record, strict=True)))
    return Plan(Status(status), float(cost), winner, states, inputs, gains, history, problem)


def _as_guesses(guess: Array) -> np.ndarray:
    guess = as_numbers("guess", guess)
    if guess.ndim not in (2, 3) or not guess.size:
        raise ValueError(f"guess must have shape (steps, nu) or (restarts, steps, nu), but has {guess.shape}")
    return guess.reshape(-1, *guess.shape[-2:])


def _check_iterations(max_iter: int, anneal: int | None, method: smoothing.Method) -> int:
    if not (isinstance(max_iter, numbers.Integral) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number, zero or more, but is {max_iter!r}")
    if anneal is None:
        return 0 if isinstance(method, smoothing.Exact) else 3 * max_iter // 4
    if not (isinstance(anneal, numbers.Integral) and 0 <= anneal <= max_iter):
        raise ValueError(f"anneal must be a whole number from 0 to max_iter, {max_iter}, but is {anneal!r}")
    return anneal
