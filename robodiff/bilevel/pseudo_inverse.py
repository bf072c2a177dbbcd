"""A smooth pseudo-inverse of a symmetric matrix, after as much damping as makes it positive semidefinite.

With a cutoff d, (K + d)^-1 K (K + d)^-1 turns each singular value s into G(s) / s, where G(s) = (s / (s + d))^2 is the
square of a sigmoid in log s. So it takes one Cholesky factor and no singular vectors, whose derivatives are infinite
where singular values repeat. Derivatives reuse the factor, so they never run two LAPACK calls at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from robodiff._common.arrays import Array

DAMPING_GROWTH, MOST_TRIALS = 8.0, 40
_CUTOFF_ROUNDINGS = 8  # of a diagonal entry, which a factorization's errors stay below


class PseudoInverse(NamedTuple):
    shifted: Array  # K + d, with K's damping
    cutoff: Array  # d, per variable: just above the rounding errors in its row
    inverse_factor: Array
    damping: Array

    def __call__(self, vector: Array) -> Array:
        once = self._solve(vector)
        return once - self._solve(self.cutoff * once)

    def _solve(self, vector: Array) -> Array:
        factor = self.inverse_factor
        return lax.custom_linear_solve(
            lambda x: self.shifted @ x, vector, lambda _, b: (factor @ b) @ factor, symmetric=True
        )


def pseudo_inverse(matrix: Array, damping: Array) -> PseudoInverse:
    """Of matrix + damping I, where the positive damping first grows until no eigenvalue is negative."""
    fixed, identity = lax.stop_gradient(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    cutoff = _CUTOFF_ROUNDINGS * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diag(fixed))
    hopeless = ~jnp.isfinite(fixed).all()

    def failed(search: tuple[Array, Array, Array]) -> Array:
        trials, _, factor = search
        return ~(jnp.diag(factor) > 0).all() & (trials < MOST_TRIALS) & ~hopeless

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trials, damping, _ = search
        # Leap at once over amounts that rounding would swallow.
        raised = DAMPING_GROWTH * jnp.maximum(damping, power_of_two(cutoff.max()))
        damping = jnp.where(trials == 0, damping, raised)
        # With lax.linalg's own, XLA fails to compile the solve of a program without constraints.
        return trials + 1, damping, jnp.linalg.cholesky(fixed + jnp.diag(cutoff + damping), symmetrize_input=False)

    _, damping, factor = lax.while_loop(failed, attempt, (0, lax.stop_gradient(damping), jnp.zeros_like(fixed)))
    inverse_factor = solve_triangular(factor, identity, lower=True)
    return PseudoInverse(matrix + jnp.diag(cutoff + damping), cutoff, inverse_factor, damping)


def power_of_two(value: Array) -> Array:
    """The nearest one. A scale that is rounded so stays constant as the parameters move, and has no derivative."""
    return jnp.exp2(jnp.round(jnp.log2(lax.stop_gradient(value))))
