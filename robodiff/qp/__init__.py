"""Differentiable convex quadratic programs. See docs/qp.md."""

from robodiff.qp.files import NamedProblem, read, write
from robodiff.qp.methods.admm import ADMM
from robodiff.qp.methods.mehrotra import InteriorPoint
from robodiff.qp.methods.proximal import Proximal
from robodiff.qp.methods.retraction import Retraction
from robodiff.qp.problem import Problem
from robodiff.qp.recovery.conflict import Conflict, find_conflict
from robodiff.qp.recovery.options import ClosestFeasible, Elastic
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
