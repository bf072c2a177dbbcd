"""From continuous to discrete time."""

from types import ModuleType

import jax
import numpy as np

from robodiff._common.arrays import Array, EitherArray, MatrixLike, Scalar, as_numbers, is_traced, module_of
from robodiff.mpc.checks import check_dynamics

# JAX answers NaN beyond this many; its default of 16 is too few for a stiff model.
_MAX_SQUARINGS = 32
_TAYLOR_ORDER = 12  # exact in float64 for a norm below 1/4


def discretize(A: MatrixLike, B: MatrixLike, dt: Scalar) -> tuple[EitherArray, EitherArray]:
    """The exact discrete form of dx/dt = A x + B u when u is held over each step.

    Args:
        A: (nx, nx) or a stack (T, nx, nx), per second.
        B: (nx, nu), (nx,) for one input, or a stack (T, nx, nu), per second.
        dt: the step, in seconds.

    Returns:
        A and B for `Problem`, both stacks if either was. They are NumPy arrays in float64, or JAX arrays if jit, vmap
        or grad traces an argument.
    """
    xp = module_of(A, B, dt)
    A, B = check_dynamics(A, B)
    A, B = match_stacks({"A": A, "B": B}, 2, xp)
    return hold(A, B, time_step(dt), xp)


def hold(A: Array, B: Array, dt: Array, xp: ModuleType) -> tuple[Array, Array]:
    """`discretize` for checked arrays with the same leading axes."""
    nx, nu = B.shape[-2:]
    top = dt * xp.concatenate([A, B], axis=-1)
    generator = xp.concatenate([top, xp.zeros((*top.shape[:-2], nu, nx + nu), top.dtype)], axis=-2)
    exponential = _expm(generator) if xp is np else jax.scipy.linalg.expm(generator, max_squarings=_MAX_SQUARINGS)
    if xp is np and not np.isfinite(exponential).all():
        raise ValueError(f"the model grows beyond the range of float64 within dt = {dt} s")
    return exponential[..., :nx, :nx], exponential[..., :nx, nx:]


def _expm(matrix: np.ndarray) -> np.ndarray:
    """The matrix exponential, by products alone. SciPy's wakes the BLAS threads, which can stall a control loop."""
    squarings = max(0, np.frexp(4 * np.abs(matrix).sum(axis=-1).max())[1])
    scaled, identity = np.ldexp(matrix, -squarings), np.eye(matrix.shape[-1])
    # The identity is added last, so that squaring does not round slow modes away beside it.
    growth = np.zeros_like(scaled)
    for order in range(_TAYLOR_ORDER, 0, -1):
        growth = scaled @ (identity + growth) / order
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(squarings):
            growth = 2 * growth + growth @ growth
    return identity + growth


def time_step(dt: Array) -> Array:
    if np.ndim(dt) != 0 or not (is_traced(dt) or as_numbers("dt", dt) > 0):
        raise ValueError(f"dt must be a positive number of seconds, but is {dt!r}")
    return dt if is_traced(dt) else float(dt)


def match_stacks(arrays: dict[str, Array], ndim: int, xp: ModuleType) -> list[Array]:
    """Repeats those arrays that have `ndim` axes along the leading axis that the others have."""
    stacks = {name: len(array) for name, array in arrays.items() if array.ndim > ndim}
    leading = tuple(set(stacks.values()))
    if len(leading) > 1:
        raise ValueError(f"{' and '.join(stacks)} must have the same number of steps, but have {stacks}")
    return [xp.broadcast_to(array, leading + array.shape[-ndim:]) for array in arrays.values()]
