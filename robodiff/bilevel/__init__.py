"""Differentiable nonlinear programs, and optimisation over their solutions. See docs/bilevel.md."""

from robodiff.bilevel.program import Program, Solution
from robodiff.bilevel.solving import solve
from robodiff.bilevel.status import Status
from robodiff.bilevel.upper import Result, minimize

__all__ = ["Program", "Result", "Solution", "Status", "minimize", "solve"]
