"""Linear model predictive control that recovers from infeasibility. See docs/mpc.md."""

from robodiff.mpc.assembly import to_qp
from robodiff.mpc.controller import Controller
from robodiff.mpc.discretization import discretize
from robodiff.mpc.gymnasium_plant import GymnasiumPlant
from robodiff.mpc.linearization import Linearization, linearize
from robodiff.mpc.loop import run_loop
from robodiff.mpc.mujoco_plant import MujocoPlant
from robodiff.mpc.offset_free import OffsetFreeController
from robodiff.mpc.pinocchio_dynamics import PinocchioDynamics
from robodiff.mpc.planning import Plan, plan
from robodiff.mpc.plant import Plant, Reading
from robodiff.mpc.problem import Problem
from robodiff.mpc.report import LoopReport, StopCause
from robodiff.mpc.step import Step

__all__ = [
    "Controller",
    "GymnasiumPlant",
    "Linearization",
    "LoopReport",
    "MujocoPlant",
    "OffsetFreeController",
    "PinocchioDynamics",
    "Plan",
    "Plant",
    "Problem",
    "Reading",
    "Step",
    "StopCause",
    "discretize",
    "linearize",
    "plan",
    "run_loop",
    "to_qp",
]
