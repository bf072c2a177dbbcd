"""The infinite-horizon LQR cost, as a terminal cost."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg

from robodiff._common.arrays import Array, module_of

_DOUBLINGS = 32


class Stage(NamedTuple):
    """One step's matrices, as `Problem` names them."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array | None
    R_rate: Array | None

    def without_rates(self, xp: ModuleType) -> tuple[Array, ...]:
        """A, B, Q, R and S. With `R_rate` their state is followed by the last input."""
        A, B, Q, R, S, R_rate = self
        nx, nu = B.shape
        S = np.zeros((nx, nu)) if S is None else S
        if R_rate is None:
            return A, B, Q, R, S
        Q = xp.pad(Q, (0, nu)) + xp.pad(R_rate, (nx, 0))
        return xp.pad(A, (0, nu)), xp.vstack([B, np.eye(nu)]), Q, R + R_rate, xp.vstack([S, -R_rate])


def lqr_slope(stage: Stage, P: Array, xp: ModuleType) -> Array:
    """(len(P), nx), the matrix from a constant drift d to the p of the cost to go z'Pz + 2 p'z.

    Bellman's equation gives p = (A - B K)'(P d + p), where K is the LQR gain.
    """
    A, B, _, R, S = stage.without_rates(xp)
    closed_loop = A - B @ xp.linalg.pinv(R + B.T @ P @ B) @ (B.T @ P @ A + S.T)
    # A mode that costs nothing can stay on the unit circle, and then has no slope.
    return xp.linalg.pinv(np.eye(len(P)) - closed_loop.T) @ closed_loop.T @ P[:, : len(stage.A)]


def lqr_weight(stage: Stage) -> Array:
    """Solves the Riccati equation. With `R_rate` the result weighs the state and then the last input."""
    xp = module_of(*stage)
    A, B, Q, R, cross = stage.without_rates(xp)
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
