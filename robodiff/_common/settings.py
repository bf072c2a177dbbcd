"""Tolerances and limits of one solve, and their defaults."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from robodiff import native

DEFAULT_TOLERANCE = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 2e-5}

Tolerances = tuple[float | None, float | None]  # tol and rtol, as the user gave them


class Settings(NamedTuple):
    """A residual passes if it is at most `absolute` plus `relative` times the size of its terms."""

    absolute: float
    relative: float
    is_default: bool  # then no far origin or huge price may widen the tolerance; see qp/methods/tolerance.py
    max_iterations: int
    polish: bool
    verbose: bool = False


def make_settings(
    dtype: Any, tol: float | None, max_iter: int | None, default_max_iter: int, polish: bool, rtol: float | None = None
) -> Settings:
    if max_iter is None:
        max_iter = default_max_iter
    if not isinstance(max_iter, numbers.Integral) or max_iter < 0:
        raise ValueError(f"max_iter must be a Python integer, zero or more, but is {max_iter!r}")
    max_iter, default = min(int(max_iter), 2**31 - 1), DEFAULT_TOLERANCE[np.dtype(dtype)]
    if tol is None and rtol is None:
        return Settings(default, default, True, max_iter, polish)
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol must be a positive Python number, but is {tol!r}")
    if rtol is not None and not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < 1):
        raise ValueError(f"rtol must be a Python number, zero or more and below one, but is {rtol!r}")
    return Settings(float(tol or default), float(rtol or 0), False, max_iter, polish)


def kernel_limits(
    tol: float | None,
    rtol: float | None,
    max_iter: int | None,
    default_max_iter: int,
    polish: bool,
    verbose: bool = False,
) -> Any:
    """The settings of a float64 solve, as the NumPy-facing kernels take them."""
    try:
        return _kept_limits(tol, rtol, max_iter, default_max_iter, polish, verbose)
    except TypeError:  # what cannot be hashed is no number either, and this says which
        return _kept_limits.__wrapped__(tol, rtol, max_iter, default_max_iter, polish, verbose)


@functools.lru_cache(maxsize=64, typed=True)
def _kept_limits(
    tol: float | None, rtol: float | None, max_iter: int | None, default_max_iter: int, polish: bool, verbose: bool
) -> Any:
    settings = make_settings(np.float64, tol, max_iter, default_max_iter, polish, rtol)
    return native.kernels().Limits(*settings._replace(verbose=verbose))


def check_time_limit(time_limit: float | None) -> float:
    """The limit in seconds, infinite for None."""
    if time_limit is None:
        return math.inf
    if not isinstance(time_limit, numbers.Real) or not float(time_limit) >= 0:
        raise ValueError(f"time_limit must be a number of seconds, zero or more, but is {time_limit!r}")
    return float(time_limit)
