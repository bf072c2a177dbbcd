"""Checks the choices that `solve` and `Workspace` share."""

from typing import get_args

from robodiff._common.arrays import Array
from robodiff.qp.methods.admm import ADMM
from robodiff.qp.methods.mehrotra import InteriorPoint
from robodiff.qp.methods.proximal import Proximal
from robodiff.qp.methods.retraction import Retraction
from robodiff.qp.problem import Problem
from robodiff.qp.solution import Solution
from robodiff.qp.standard_form import row_blocks
from robodiff.qp.status import Status

Method = InteriorPoint | Retraction | Proximal | ADMM

_PROXIMAL, _INTERIOR_POINT = Proximal(), InteriorPoint()


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a qp.Problem, but is a {type(problem).__name__}")


def check_method(method: Method | None, prefer_proximal: bool) -> Method:
    if method is None:
        return _PROXIMAL if prefer_proximal else _INTERIOR_POINT
    if not isinstance(method, Method):
        choices = ", ".join(f"qp.{choice.__name__}()" for choice in get_args(Method))
        raise TypeError(f"method must be None or one of {choices}, but is {method!r}")
    return method


def hands_over(method: Method, max_iter: int, status: Array) -> Array:
    """Whether `Proximal` is to look for the least shift, with its own default of iterations, after another method.

    A method may miss a conflict and run out of iterations. That counts unless the user gave it fewer than its default.
    """
    return (status == Status.PRIMAL_INFEASIBLE) | ((status == Status.MAX_ITER) & (max_iter >= method.default_max_iter))


def name_of(method: Method) -> str:
    return f"qp.{type(method).__name__}"


def check_takes_start(method: Method) -> None:
    if not method._takes_start:
        raise ValueError(f"{name_of(method)} cannot use a warm_start: leave it out, or use qp.Proximal()")


def check_start(name: str, start: object, problem: Problem) -> None:
    if not isinstance(start, Solution):
        raise TypeError(f"{name} must be a qp.Solution, but is a {type(start).__name__}")
    blocks = row_blocks(problem)
    n, p = problem.q.shape[-1], blocks["A"].stop
    for field, length in {"x": n, "y": p, "z": blocks["G"].stop - p, "z_box": n}.items():
        shape = getattr(start, field).shape
        if shape[-1:] != (length,):
            raise ValueError(f"{name}.{field} has shape {shape}, but this problem needs ({length},)")
