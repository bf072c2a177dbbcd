"""The controller's engine for long horizons, unstable plants and changing matrices: it keeps the states as variables.

Each Newton step is a Riccati recursion, so time and memory are linear in the horizon.
"""

from collections.abc import Callable

from robodiff import native, qp
from robodiff._common.settings import Tolerances, kernel_limits
from robodiff.mpc.soft_constraints import Softness
from robodiff.mpc.solvers.stages import Stages, Vectors

# A step that recovers solves up to three problems.
_DEFAULT_MAX_ITER = 3 * qp.InteriorPoint.default_max_iter


class StagewiseEngine:
    """Solves the problem of stages.py. Its `step` is like that of `CondensedEngine`."""

    step: Callable[..., int]

    def __init__(
        self, stages: Stages, vectors: Vectors, softness: Softness, tolerances: Tolerances, max_iter: int | None
    ) -> None:
        horizon, nz, ny = stages.F.shape
        # At a loose tolerance the active set is often still unclear, and polishing would double the time in vain.
        limits = kernel_limits(*tolerances, max_iter, _DEFAULT_MAX_ITER, polish=tolerances == (None, None))
        rows = stages.G.shape[1], len(stages.G_terminal)
        self._kernel = native.kernels().StagewiseController(horizon, nz, ny - nz, *rows, limits)
        self.step = self._kernel.step
        self.set_stages(stages, vectors, softness)

    def set_stages(self, stages: Stages, vectors: Vectors, softness: Softness) -> None:
        """Reads new matrices of the same shapes. The last plan stays the start."""
        self.set_vectors(vectors)
        self._kernel.set_stages(*stages, *softness)

    def set_vectors(self, vectors: Vectors) -> None:
        self._kernel.set_vectors(*vectors)

    def reset(self) -> None:
        self._kernel.reset()
