"""Amounts of smoothing that change as an optimisation goes on."""

import dataclasses

import jax
import numpy as np
from numpy.typing import ArrayLike

from robodiff._common.arrays import Array, EitherArray, Scalar, as_numbers, as_positive, is_traced, module_of


@dataclasses.dataclass(frozen=True)
class Schedule:
    first: ArrayLike
    last: ArrayLike

    def __call__(self, progress: Scalar) -> EitherArray:
        """The amount at `progress`, which runs from 0 to 1 and may be traced."""
        return self._between(*self._ends(), as_progress(progress))

    def _ends(self) -> tuple[Array, Array]:
        first, last = (as_positive(name, getattr(self, name), allow_zero=True) for name in ("first", "last"))
        if first.shape and last.shape and first.shape != last.shape:
            raise ValueError(f"first and last must have the same shape, but have {first.shape} and {last.shape}")
        return first, last

    def _between(self, first: Array, last: Array, progress: Array) -> Array:
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geometric(Schedule):
    """From `first` to `last` by equal factors. They are numbers or arrays; an entry may be zero only in both."""

    def _between(self, first: Array, last: Array, progress: Array) -> Array:
        if not is_traced(first, last) and np.any((first == 0) != (last == 0)):
            raise ValueError(f"equal factors cannot lead from {first} to {last}: use smoothing.Linear to reach zero")
        return first ** (1 - progress) * last**progress


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linear(Schedule):
    """From `first` to `last` by equal differences. They are numbers or arrays, zero or more."""

    def _between(self, first: Array, last: Array, progress: Array) -> Array:
        return (1 - progress) * first + progress * last


def as_progress(progress: Array) -> Array:
    """A traced value cannot be refused, so it is held within its range."""
    progress = as_numbers("progress", progress)
    if progress.shape or not (is_traced(progress) or 0 <= progress <= 1):
        raise ValueError(f"progress must be one number from 0 to 1, but is {progress}")
    return module_of(progress).clip(progress, 0, 1)


def amount_at(name: str, amount: Array | Schedule, progress: Array) -> Array:
    return amount(progress) if isinstance(amount, Schedule) else as_positive(name, amount, allow_zero=True)


def known_positive(amount: Array | Schedule) -> np.ndarray:
    """Which entries stay above zero throughout, as far as can be told while tracing."""
    if isinstance(amount, Schedule):
        return known_positive(amount.first) & known_positive(amount.last)
    return np.array(False) if is_traced(amount) else np.asarray(amount) > 0
