"""One factorization that solves (a Q + b (R'R + sigma I)) x = r for all positive a and b.

With L L' = Q + R'R + sigma I and the eigendecomposition inv(L) Q inv(L)' = U diag(share) U', the basis V = inv(L)' U
has V'QV = diag(share) and V'(R'R + sigma I)V = diag(1 - share). In that basis every such system is diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy import linalg

from robodiff._common.arrays import Array
from robodiff._common.thresholds import Threshold
from robodiff._common.xla.ordering import after
from robodiff.qp.equilibration import Scaled, equilibrate
from robodiff.qp.standard_form import StandardForm, product

# It keeps the sum definite, in spite of its rounding, along directions that neither cost nor rows see.
_SIGMA = Threshold(1e-8, 1e-5)


class Pencil(NamedTuple):
    """The matrices of a scaled problem in the basis V, for n variables and m rows."""

    basis: Array  # V, (n, n)
    rows: Array  # R V, (m, n)
    curvature: Array  # the diagonal of V'QV, (n,)
    stiffness: Array  # the diagonal of V'(R'R + sigma I)V, (n,)


def equilibrate_and_diagonalise(form: StandardForm) -> tuple[Scaled, Pencil]:
    """The scaled problem and its pencil. Under a vmap over q and the limits, the factorization stays unbatched."""
    # Only the cost scale depends on the vectors, so the matrices are scaled without them and it is put in last.
    q, limits = (jnp.zeros(vector.shape, vector.dtype) for vector in (form.q, form.lower))
    matrices = equilibrate(StandardForm(form.Q, form.C, q, limits, limits))
    pencil = _diagonalise(matrices.data)
    problem = equilibrate(form._replace(Q=after(pencil.curvature, form.Q)))
    return problem, pencil._replace(curvature=pencil.curvature * (problem.cost_scale / matrices.cost_scale))


def _diagonalise(data: StandardForm) -> Pencil:
    Q, n, gram = data.Q, data.q.shape[0], product(data.C.T, data.C)
    sigma = _SIGMA.of(Q) * (1 + jnp.diagonal(gram))
    factor = jnp.linalg.cholesky(Q + gram + jnp.diag(sigma + data.has_bounds), symmetrize_input=False)
    inverse = linalg.solve_triangular(factor, jnp.eye(n, dtype=Q.dtype), lower=True)
    # An indefinite Q has failed to factor. It will be refused, but NaN can stall an eigensolver.
    inverse = jnp.nan_to_num(inverse)
    share, rotation = jnp.linalg.eigh(product(product(inverse, Q), inverse.T))
    basis = product(inverse.T, rotation)
    rows = data.rows(basis)
    # 1 - share would cancel where the rows are slight.
    stiffness = jnp.sum(rows**2, axis=0) + product(sigma, basis**2)
    return Pencil(basis, rows, jnp.maximum(share, 0), stiffness)
