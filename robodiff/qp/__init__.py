"""Differentiable convex quadratic programs. See docs/qp.md."""

from robodiff.qp.admm import ADMM
from robodiff.qp.conflict import Conflict, find_conflict
from robodiff.qp.files import NamedProblem, read, write
from robodiff.qp.interior_point import InteriorPoint
from robodiff.qp.problem import Problem
from robodiff.qp.proximal import Proximal
from robodiff.qp.recovery import ClosestFeasible, Elastic
from robodiff.qp.retraction import Retraction
from robodiff.qp.solution import Residuals, Solution
from robodiff.qp.solving import relax, solve
from robodiff.qp.status import Status
from robodiff.qp.workspace import Workspace

__all__ = [
    "ADMM",
    "ClosestFeasible",
    "Conflict",
    "Elastic",
    "InteriorPoint",
    "NamedProblem",
    "Problem",
    "Proximal",
    "Residuals",
    "Retraction",
    "Solution",
    "Status",
    "Workspace",
    "find_conflict",
    "read",
    "relax",
    "solve",
    "write",
]
