"""The controller's engine for short horizons: a dense QP in the inputs, whose factorization lives from step to step."""

from collections.abc import Callable

import numpy as np

from robodiff import native, qp
from robodiff._common.settings import Tolerances, kernel_limits
from robodiff.mpc.soft_constraints import Softness
from robodiff.mpc.solvers import condensing
from robodiff.mpc.solvers.layout import Layout
from robodiff.mpc.solvers.riccati import riccati
from robodiff.mpc.solvers.stages import Stages, Vectors

# A plan that grows more than this from its state, in spite of the feedback, has lost too many digits.
_MOST_GROWTH = 1e7


class CondensedEngine:
    """Solves the problem of stages.py.

    Attributes:
        step: (z_0, g or None, seconds, result) -> status. `result` takes the entries, their shifts and the iterations.
            It returns -1, and changes nothing, unless z_0 is a finite float64 vector of the right size.
    """

    step: Callable[..., int]

    def __init__(
        self,
        layout: Layout,
        stages: Stages,
        vectors: Vectors,
        softness: Softness,
        tolerances: Tolerances,
        max_iter: int | None,
    ) -> None:
        condensing.check_size(layout)
        self._layout = layout
        self._limits = kernel_limits(*tolerances, max_iter, qp.Proximal.default_max_iter, polish=False)
        self.set_stages(stages, vectors, softness)

    def set_stages(self, stages: Stages, vectors: Vectors, softness: Softness) -> None:
        """Condenses new matrices. The next step starts cold."""
        layout = self._layout
        with np.errstate(all="ignore"):
            feedback = riccati(stages)
            from_state = condensing.coast(stages, feedback.gain, np.eye(layout.nz), np.zeros((layout.horizon, 1, 1)))
            from_variables = condensing.condense(stages, feedback, layout.is_held)
        # On the diagonal, growth does not depend on the units of the states.
        growth = abs(np.diagonal(from_state[layout.variables - layout.nz :]))
        if not (np.all(growth < _MOST_GROWTH) and np.isfinite(from_variables).all()):
            raise condensing.CondensingError(
                "A has an unstable mode that Q does not weigh or B cannot reach, so the horizon is too long to "
                "condense: use solver='stagewise'"
            )
        self._stages, self._softness, self._feedback = stages, softness, feedback
        self._responses = np.ascontiguousarray(from_state), np.ascontiguousarray(from_variables)
        self._from_drift: np.ndarray | None = None
        # Limits on rows tend to come and go, so each has its place from the start.
        self._make_kernel(_is_limited(vectors) | (np.arange(layout.size) >= layout.variables))
        self.set_vectors(vectors)

    def set_vectors(self, vectors: Vectors) -> None:
        if np.count_nonzero(_is_limited(vectors) > self._limited):
            self._make_kernel(self._limited | _is_limited(vectors))
        self._kernel.set_limits(vectors.lower, vectors.upper)
        if self._from_drift is not None or np.count_nonzero(vectors.c):
            self._kernel.set_drift(self._drift_response() @ vectors.c.ravel())

    def reset(self) -> None:
        self._kernel.reset()

    def _make_kernel(self, limited: np.ndarray) -> None:
        rows = np.flatnonzero(limited)
        weights, penalty = (None if numbers is None else numbers[rows] for numbers in self._softness)
        hessian = np.diag(self._feedback.curvature[~self._layout.is_held].ravel())
        entries = rows, self._layout.inputs.ravel(), self._layout.a_step_later()
        self._kernel = native.kernels().Controller(hessian, *self._responses, *entries, weights, penalty, self._limits)
        self._limited, self.step = limited, self._kernel.step

    def _drift_response(self) -> np.ndarray:
        """The matrix from c to the offset of the entries and then the linear cost in v."""
        if self._from_drift is None:
            gain, from_variables = self._feedback.gain, self._responses[1]
            horizon, _, nz = gain.shape
            drift = np.eye(horizon * nz).reshape(horizon, nz, -1)
            offset = condensing.coast(self._stages, gain, 0 * drift[0], drift)
            force = condensing.hessian_product(self._stages, offset)
            self._from_drift = np.vstack([offset, from_variables[: len(force)].T @ force])
        return self._from_drift


def _is_limited(vectors: Vectors) -> np.ndarray:
    return (vectors.lower > -np.inf) | (vectors.upper < np.inf)
