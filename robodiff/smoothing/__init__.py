"""Useful derivatives of functions with kinks and jumps, and batches over chunks and devices. See docs/gradients.md."""

from robodiff.smoothing.batching import batch_map, batch_sum
from robodiff.smoothing.estimators import Randomized, randomized
from robodiff.smoothing.linearization import Linearization, linearize
from robodiff.smoothing.methods import Barrier, Exact, Method, Sampling
from robodiff.smoothing.schedules import Geometric, Linear

__all__ = [
    "Barrier",
    "Exact",
    "Geometric",
    "Linear",
    "Linearization",
    "Method",
    "Randomized",
    "Sampling",
    "batch_map",
    "batch_sum",
    "linearize",
    "randomized",
]
