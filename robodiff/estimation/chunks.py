"""Runs a compiled function on any number of rows. Logs have all lengths, and each new one would compile again."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_chunks(function: Callable[..., Any], size: int, *trees: Any) -> Any:
    """`function(*trees)`, `size` rows at a time, in NumPy arrays. The first rows fill the spare places."""
    count = len(jax.tree.leaves(trees)[0])
    chunks = np.resize(np.arange(count), (-(-count // size), size))
    results = [function(*jax.tree.map(lambda array, rows=rows: array[rows], trees)) for rows in chunks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
