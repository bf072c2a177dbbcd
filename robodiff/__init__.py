"""Robot control and simulation on a fast, differentiable QP core."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robodiff import bilevel, collision, contact, estimation, mpc, qp, rigid, smoothing, trajopt, viz
    from robodiff.pose import Pose

__all__ = ["Pose", "bilevel", "collision", "contact", "estimation", "mpc", "qp", "rigid", "smoothing", "trajopt", "viz"]


def __getattr__(name: str) -> Any:
    # Packages load on first use, so that the command line starts without JAX.
    if name == "Pose":
        return importlib.import_module("robodiff.pose").Pose
    if name in __all__:
        return importlib.import_module(f"robodiff.{name}")
    raise AttributeError(f"module 'robodiff' has no attribute {name!r}; it has {', '.join(__all__)}")
