"""Checks what a single step is given: the state and the past inputs."""

import numpy as np

from robodiff._common.arrays import Array, as_numbers, module_of
from robodiff.mpc.checks import as_vectors, at_step
from robodiff.mpc.problem import Problem
from robodiff.mpc.solvers.layout import Layout, layout_of


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an mpc.Problem, but is a {type(problem).__name__}")


def check_state(layout: Layout, x: Array) -> Array:
    state = as_numbers("x", x)
    state = state.reshape(1) if state.ndim == 0 else state
    if state.shape != (layout.nx,):
        raise ValueError(f"the state x must have shape ({layout.nx},), but has {state.shape}")
    return state


def admissible(problem: Problem, u: Array, past: Array) -> Array:
    """(nu,), the input nearest u within the limits of step 0. Where they conflict, those on rates give way."""
    if problem.du_min.size:
        u = u.clip(past[-1] + at_step(problem.du_min, 1, 0), past[-1] + at_step(problem.du_max, 1, 0))
    return u.clip(at_step(problem.u_min, 1, 0), at_step(problem.u_max, 1, 0))


def check_past(problem: Problem, u_past: Array | None) -> Array:
    """(steps, nu), the inputs that delay and rates depend on. By default, the allowed input nearest zero."""
    layout = layout_of(problem)
    steps = max(problem.delay, int(problem.R_rate is not None or problem.du_min.size > 0))
    if u_past is None:
        low, high = at_step(problem.u_min, 1, 0), at_step(problem.u_max, 1, 0)
        past = module_of(low, high).clip(0.0, low, high)
    elif steps == 0:
        raise ValueError("u_past would have no effect, because the problem has no delay, R_rate, du_min or du_max")
    else:
        past = as_vectors("u_past", u_past, layout.nu, steps)
    return past + np.zeros((steps, layout.nu))
