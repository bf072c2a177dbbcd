"""Differentiable time stepping with contact and friction. See docs/contact.md."""

from robodiff.contact.clearances import clearance
from robodiff.contact.log import write_log
from robodiff.contact.models import Dynamic, Quasistatic
from robodiff.contact.results import Forces, Path, State, Status
from robodiff.contact.scene import Scene
from robodiff.contact.simulator import Simulator
from robodiff.contact.stepping import rollout, step, step_with_forces

__all__ = [
    "Dynamic",
    "Forces",
    "Path",
    "Quasistatic",
    "Scene",
    "Simulator",
    "State",
    "Status",
    "clearance",
    "rollout",
    "step",
    "step_with_forces",
    "write_log",
]
