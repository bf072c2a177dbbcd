"""One small problem as QPS text and as arrays, and ways to compare what was read."""

import numpy as np
from scipy import sparse

from robodiff import qp
from robodiff.qp.problem import RANKS

INF = np.inf
FREE = """\
NAME plant
* A comment.
ROWS
 N cost
 L cap
 E mix
 G need
COLUMNS
 x cost -1 cap 2
 x mix 1
 y cost 0.5 mix -1
 y need 3
RHS
 rhs cap 4 need 1.5
 rhs cost -7
RANGES
 rng cap 10
BOUNDS
 UP bnd x 3
 MI bnd y
QUADOBJ
 x x 2
 x y 1
 y y 4
ENDATA
"""
FIXED = """\
NAME          my plant
ROWS
 N  cost
 L  cap  1
 E  mix
 G  need 1
COLUMNS
    x 1       cost               -1.   cap  1              2.
    x 1       mix                 1.   $ a remark
    x 2       cost                .5   mix                -1.           00000010
    x 2       need 1              3.
RHS
              cap  1              4.   need 1             1.5
              cost               -7.
RANGES
    set 1     cap  1             10.
BOUNDS
 UP           x 1                 3.
 MI           x 2
QUADOBJ
    x 1       x 1                 2.   x 2                 1.
    x 2       x 2                 4.
ENDATA
"""
PLANT = qp.Problem(
    [[2, 1], [1, 4]], [-1, 0.5], [[1, -1]], [0], [[2, 0], [0, 3]], [4, INF], [-6, 1.5], [0, -INF], [3, INF]
)


def edited(old, new, text=FREE):
    assert old in text
    return text.replace(old, new, 1)


def dense(array):
    return array.toarray() if sparse.issparse(array) else array


def assert_same(problem, expected):
    for name in RANKS:
        np.testing.assert_array_equal(dense(getattr(problem, name)), dense(getattr(expected, name)), err_msg=name)


def details(problem):
    return problem.name, problem.variable_names, problem.row_names, problem.constant, problem.maximize
