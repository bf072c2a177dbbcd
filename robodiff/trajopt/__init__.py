"""Trajectory optimisation through any step function, contact included. See docs/planning.md."""

from robodiff.trajopt.dynamics import Dynamics
from robodiff.trajopt.problem import Problem
from robodiff.trajopt.results import History, Plan, Status
from robodiff.trajopt.solving import ilqr

__all__ = ["Dynamics", "History", "Plan", "Problem", "Status", "ilqr"]
