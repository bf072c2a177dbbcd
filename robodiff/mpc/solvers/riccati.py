"""The Riccati recursion of a control problem without limits, in NumPy or JAX.

With the cost to go z'P z / 2 of the next stage, a stage has the Hessian M = H + F'P F in [z; u]. Its best input is
u = K z with K = -M_uu^-1 M_uz, which leaves P = [I; K]'M [I; K] for the stage before. native/src/kkt/riccati_system.hpp
runs the same recursion on the KKT system of the problem with limits.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff.mpc.solvers.stages import Stages

# Of M_uu with a unit diagonal. A smaller eigenvalue is rounding, and that input costs nothing.
_LEAST_CURVATURE = Threshold(1e-13, 1e-6)


class Feedback(NamedTuple):
    gain: Array  # (T, nu, nz)
    whitening: Array  # (T, nu, nu)
    curvature: Array  # (T, nu), what the cost has in v: one, or zero for an input that costs nothing


def riccati(stages: Stages, xp: ModuleType = np) -> Feedback:
    nz = len(stages.H_terminal)

    def step_back(cost_to_go: Array, stage: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        F, H = stage
        hessian = H + F.T @ cost_to_go @ F
        # Scaling first keeps the rank decision apart from the units of the inputs.
        size = xp.sqrt(abs(xp.diagonal(hessian)[nz:]))
        size = xp.where(size == 0, 1, size)
        eigenvalues, axes = xp.linalg.eigh(xp.nan_to_num(hessian[nz:, nz:] / xp.outer(size, size)))
        curved = eigenvalues > _LEAST_CURVATURE.of(hessian)
        whitening = axes / size[:, None] / xp.sqrt(xp.where(curved, eigenvalues, 1))
        gain = -(whitening * curved) @ (whitening.T @ hessian[nz:, :nz])
        policy = xp.vstack([xp.eye(nz, dtype=F.dtype), gain])
        closed_loop = F @ policy
        return policy.T @ H @ policy + closed_loop.T @ cost_to_go @ closed_loop, (
            gain,
            whitening,
            curved.astype(F.dtype),
        )

    _, backwards = scan_stages(step_back, stages.H_terminal, (stages.F[::-1], stages.H[::-1]), xp)
    return Feedback(*(array[::-1] for array in backwards))


def scan_stages(step: Callable[..., Any], carry: Array, inputs: tuple[Array, ...], xp: ModuleType) -> tuple[Array, Any]:
    """`lax.scan`, for NumPy too."""
    if xp is not np:
        return lax.scan(step, carry, inputs)
    outputs = []
    for stage in zip(*inputs, strict=True):
        carry, output = step(carry, stage)
        outputs.append(output)
    return carry, tuple(map(np.stack, zip(*outputs, strict=True)))
