"""Packs arrays into the words that `Unpacker` of native/src/linalg/span.hpp reads."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np


def packed(arrays: Iterable[Sequence | np.ndarray]) -> np.ndarray:
    """Each array follows its length and a spare word, and is padded to a whole number of doubles."""
    parts = []
    for array in arrays:
        is_real = isinstance(array, np.ndarray) and array.dtype == float
        entries = np.array(array, float if is_real else np.int32).ravel()
        words = entries.view(np.int32)
        parts += [np.array([len(entries), 0], np.int32), words, np.zeros(len(words) % 2, np.int32)]
    return np.concatenate(parts)


def lists(given: Iterable[Sequence[int] | np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Where each starts, and their entries in turn."""
    given = list(given)
    return np.cumsum([0, *map(len, given)]), np.array(list(itertools.chain.from_iterable(given)), int)


def lists_by(owners: np.ndarray, count: int, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, from each entry's owner."""
    return np.cumsum([0, *np.bincount(owners, minlength=count)]), entries[np.argsort(owners, kind="stable")]
