import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import mpc

GOOD = {"A": np.eye(2), "B": [0, 1], "Q": [1, 2], "R": 3, "horizon": 4, "u_max": 1}


def test_a_horizon_too_long_to_condense_is_refused():
    problem = mpc.Problem(**GOOD | {"horizon": 20_000})
    with pytest.raises(ValueError, match=r"horizon of 20,000 .*stagewise"):
        mpc.Controller(problem, solver="condensed")
    with pytest.raises(ValueError, match=r"horizon of 20,000 .*stagewise"):
        mpc.plan(problem, np.zeros(2))


def test_shorthand_is_expanded():
    problem = mpc.Problem(**GOOD)
    assert problem.B.shape == (2, 1) and problem.u_min == [-np.inf] and problem.u_max == [1]
    assert_allclose(problem.Q_terminal, np.diag([1, 2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be a square"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"B": np.ones((3, 1))}, "B must have 2 rows"),
        ({"Q": [1, -1]}, "Q must be positive semidefinite"),
        ({"R": np.eye(2)}, r"R must have shape \(1, 1\)"),
        ({"horizon": 10**9}, "horizon must be at most 100,000"),
        ({"delay": 10**9}, "delay must be at most 100,000"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"u_min": 2}, r"no value lies between u_min\[0\] = 2"),
        ({"x_max": [1, 2, 3]}, r"x_max must be a scalar or have shape \(2,\)"),
        ({"x_min": np.nan}, "x_min must .*NaN"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        mpc.Problem(**GOOD | changes)


def test_discretize_an_oscillator():
    A, B = mpc.discretize([[0, 1], [-1, 0]], [0, 1], 0.3)
    assert_allclose(A, [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    assert_allclose(B, [[1 - np.cos(0.3)], [np.sin(0.3)]])
