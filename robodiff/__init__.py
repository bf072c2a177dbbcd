"""Robot control and simulation on a fast, differentiable QP core."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "Pose",
    "bilevel",
    "collision",
    "contact",
    "estimation",
    "ik",
    "mpc",
    "qp",
    "rigid",
    "smoothing",
    "trajopt",
    "viz",
]

if TYPE_CHECKING:
    from robodiff import bilevel, collision, contact, estimation, ik, mpc, qp, rigid, smoothing, trajopt, viz
    from robodiff.pose import Pose
else:
    # Packages load on first use, so that the command line starts without JAX. A type checker that saw this would
    # accept any misspelt name.
    def __getattr__(name: str) -> object:
        if name == "Pose":
            return importlib.import_module("robodiff.pose").Pose
        if name in __all__:
            return importlib.import_module(f"robodiff.{name}")
        raise AttributeError(f"module 'robodiff' has no attribute {name!r}; it has {', '.join(__all__)}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
