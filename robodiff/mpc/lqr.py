"""The cost of an endless horizon without limits, as a terminal weight."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg

from robodiff.arrays import Array, module_of

_DOUBLINGS = 32


def lqr_weight(A: Array, B: Array, Q: Array, R: Array, R_rate: Array | None) -> Array:
    """Solves the Riccati equation. With `R_rate` the result weighs the state and then the last input."""
    xp, (nx, nu) = module_of(A, B, Q, R, R_rate), B.shape
    cross = np.zeros((nx, nu))
    if R_rate is not None:
        A, B = xp.pad(A, (0, nu)), xp.vstack([B, np.eye(nu)])
        Q, R = xp.pad(Q, (0, nu)) + xp.pad(R_rate, (nx, 0)), R + R_rate
        cross = xp.vstack([cross, -R_rate])
    if xp is jnp:
        return _by_doubling(A, B, Q, R, cross)
    try:
        return linalg.solve_discrete_are(A, B, Q, R, s=cross)
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "Q_terminal='lqr' has no solution: B must reach each unstable mode of A, and Q must weigh each mode on the "
            f"unit circle ({error})"
        ) from None


@jax.default_matmul_precision("highest")
def _by_doubling(A: Array, B: Array, Q: Array, R: Array, cross: Array) -> Array:
    """Doubles the horizon at each step (Anderson, "Second-order convergent algorithms for the steady-state Riccati
    equation"). Unlike SciPy's solver it can be traced and differentiated, but R must be definite."""

    def double(matrices: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        A, reach, cost = matrices
        damped_A, damped_reach = jnp.hsplit(jnp.linalg.solve(jnp.eye(len(A)) + reach @ cost, jnp.hstack([A, reach])), 2)
        return (A @ damped_A, reach + A @ damped_reach @ A.T, cost + A.T @ cost @ damped_A), None

    gain, spread = jnp.hsplit(jnp.linalg.solve(R, jnp.hstack([cross.T, B.T])), 2)
    start = [jnp.asarray(matrix, float) for matrix in (A - B @ gain, B @ spread, Q - cross @ gain)]
    (_, _, cost), _ = lax.scan(double, tuple(start), length=_DOUBLINGS)
    return (cost + cost.T) / 2
