"""The disturbance model of offset-free control:  x' = A x + B u + c + B_d d,  y = C x + C_d d  and  d' = d.

With as many disturbances as measurements, all of which can be told from the state, a loop that settles with no limit in
the way has no offset (Pannocchia and Rawlings, "Disturbance Models for Offset-Free Model-Predictive Control").
"""

import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import as_numbers

# Beside the largest singular value, once rows and columns have a like size.
_LEAST_SINGULAR_VALUE = 1e-9


def disturbance_model(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, B_d: ArrayLike | None, C_d: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """B_d (nx, nd) and C_d (ny, nd), checked. If neither is given, they are chosen."""
    ny, nx = C.shape
    for mode in np.linalg.eigvals(A):
        if abs(mode) > 1 - _LEAST_SINGULAR_VALUE and not _has_full_rank(np.vstack([mode * np.eye(nx) - A, C])):
            raise ValueError(
                f"the state is not detectable: C does not see the mode of A with the eigenvalue {mode:.4g}"
            )
    if B_d is None and C_d is None:
        columns = _choose(A, B, C)
    else:
        given = [_columns("B_disturbance", B_d, nx), _columns("C_disturbance", C_d, ny)]
        counts = {matrix.shape[1] for matrix in given if matrix is not None}
        if len(counts) > 1:
            raise ValueError(f"B_disturbance and C_disturbance must have equally many columns, but have {counts}")
        parts = zip(given, (nx, ny), strict=True)
        columns = np.vstack([np.zeros((height, *counts)) if part is None else part for part, height in parts])
        if not _is_detectable(A, C, columns):
            raise ValueError(
                "the disturbances are not detectable: at rest the measurements cannot tell them from each other or "
                "from the state. There can be at most one per measurement, and none on a measured integrator"
            )
    return columns[:nx], columns[nx:]


def _choose(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """[B_d; C_d]. It takes each disturbance that is still detectable: on the inputs, the measurements, the states."""
    ny, nx = C.shape
    each = np.eye(nx + ny)
    chosen = each[:, :0]
    for candidate in np.hstack([each[:, :nx] @ B, each[:, nx:], each[:, :nx]]).T:
        if _is_detectable(A, C, wider := np.column_stack([chosen, candidate])):
            chosen = wider
    return chosen


def _columns(name: str, value: ArrayLike | None, height: int) -> np.ndarray | None:
    if value is None:
        return None
    matrix = as_numbers(name, value)
    matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
    if matrix.ndim != 2 or len(matrix) != height:
        raise ValueError(f"{name} must have {height} rows and a column per disturbance, but has shape {matrix.shape}")
    return matrix


def _is_detectable(A: np.ndarray, C: np.ndarray, columns: np.ndarray) -> bool:
    """Hautus's test at the disturbances' eigenvalue, which is one."""
    return _has_full_rank(np.hstack([np.vstack([A - np.eye(len(A)), C]), columns]))


def _has_full_rank(matrix: np.ndarray) -> bool:
    """Of its columns, whatever their units."""
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 0, norms, 1)
    return bool(np.linalg.matrix_rank(scaled, rtol=_LEAST_SINGULAR_VALUE) == matrix.shape[1])
