"""Linear model predictive control that recovers from infeasibility. See docs/mpc.md."""

from robodiff.mpc.controller import Controller
from robodiff.mpc.export import to_qp
from robodiff.mpc.loop.gymnasium_plant import GymnasiumPlant
from robodiff.mpc.loop.mujoco_plant import MujocoPlant
from robodiff.mpc.loop.plant import Plant, Reading
from robodiff.mpc.loop.report import LoopReport, StopCause
from robodiff.mpc.loop.running import run_loop
from robodiff.mpc.models.discretization import discretize
from robodiff.mpc.models.linearization import Linearization, linearize
from robodiff.mpc.models.pinocchio_dynamics import PinocchioDynamics
from robodiff.mpc.offset_free.controller import OffsetFreeController
from robodiff.mpc.planning import Plan, plan
from robodiff.mpc.problem import Problem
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
