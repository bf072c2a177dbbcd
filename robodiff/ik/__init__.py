"""Differential inverse kinematics that keeps to limits and avoids collisions. See docs/ik.md."""

from robodiff.ik.problem import Problem
from robodiff.ik.results import Step
from robodiff.ik.solver import Solver
from robodiff.ik.stepping import step
from robodiff.ik.tasks import CentreOfMass, Frame, Posture

__all__ = ["CentreOfMass", "Frame", "Posture", "Problem", "Solver", "Step", "step"]
