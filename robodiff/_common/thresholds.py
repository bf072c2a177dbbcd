"""A number that a solver compares with, where it depends on the floating type.

Every threshold has a name and a reason, at the top of its file. If the file has a twin in C++, LEAST_MU is kLeastMu
there. The twin then gives the reason, and tests/test_conventions.py holds the two equal.
"""

from typing import Any, NamedTuple

import numpy as np


class Threshold(NamedTuple):
    float64: float
    float32: float

    def of(self, array: Any) -> float:
        """The number for this array's type."""
        return self.float64 if array.dtype == np.float64 else self.float32
