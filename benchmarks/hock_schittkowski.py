"""`bilevel.solve` on problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes".

Each runs from its standard start, and is compared with its published optimum and with SciPy's SLSQP.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.tables import print_setting, print_table
from robodiff import bilevel


class Case(NamedTuple):
    program: bilevel.Program
    start: np.ndarray
    optimum: float


def case(start, optimum, cost, zero=None, positive=None, low=None, high=None):
    """From functions of the separate variables, with the book's sign for inequalities."""

    def inequalities(x, _):
        rows = [-row for row in positive(*x)] if positive else []
        return rows + ([] if low is None else [np.array(low) - x]) + ([] if high is None else [x - np.array(high)])

    program = bilevel.Program(lambda x, _: cost(*x), zero and (lambda x, _: zero(*x)), inequalities)
    return Case(program, np.array(start, float), optimum)


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
CASES = {
    1: case([-2, 1], 0, rosenbrock, positive=lambda a, b: [b + 1.5]),
    6: case([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, lambda a, b: 10 * (b - a**2)),
    7: case([2, 2], -(3**0.5), lambda a, b: jnp.log(1 + a**2) - b, lambda a, b: (1 + a**2) ** 2 + b**2 - 4),
    10: case([-10, 10], -1, lambda a, b: a - b, positive=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    14: case([2, 2], 9 - 2.875 * 7**0.5, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: a - 2 * b + 1,
             lambda a, b: [1 - a**2 / 4 - b**2]),
    15: case([-2, 1], 306.5, rosenbrock, positive=lambda a, b: [a * b - 1, a + b**2, 0.5 - a]),
    21: case([-1, -1], -99.96, lambda a, b: a**2 / 100 + b**2 - 100, positive=lambda a, b: [10 * a - b - 10],
             low=[2, -50], high=50),
    26: case([-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, lambda a, b, c: (1 + b**2) * a + c**4 - 3),
    35: case([0.5] * 3, 1 / 9,
             lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c,
             positive=lambda a, b, c: [3 - a - b - 2 * c], low=0),
    37: case([10] * 3, -3456, lambda a, b, c: -a * b * c,
             positive=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], low=0, high=42),
    39: case([2] * 4, -1, lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: case([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
             lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    43: case([0] * 4, -44, lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
             positive=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                          10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                          5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    65: case([-5, 5, 0], 0.9535288567, lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
             positive=lambda a, b, c: [48 - a**2 - b**2 - c**2], low=[-4.5, -4.5, -5], high=[4.5, 4.5, 5]),
    71: case([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
             lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 - 40, lambda a, b, c, d: [a * b * c * d - 25], 1, 5),
    78: case([-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a * b * c * d * e,
             lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]),
    100: case([1, 2, 0, 4, 0, 1, 1], 680.6300573,
              lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
                                          + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
              positive=lambda a, b, c, d, e, f, g: [127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                                                    282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                                                    196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                                                    -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
}
# fmt: on


def peer_cost(program, start):
    def rows(function, sign):
        return lambda x: sign * np.hstack([np.zeros(0), *jax.tree.leaves(function and function(x, None))])

    constraints = [
        {"type": "eq", "fun": rows(program.equalities, 1)},
        {"type": "ineq", "fun": rows(program.inequalities, -1)},
    ]
    settings = {"method": "SLSQP", "jac": "3-point", "constraints": constraints, "tol": 1e-12}
    return optimize.minimize(program.cost, start, args=(None,), **settings).fun


def main():
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    rows = []
    for number, (program, start, optimum) in CASES.items():
        solution = bilevel.solve(program, start)
        costs = np.array([program.cost(solution.x, None), peer_cost(program, start)])
        errors = abs(costs - optimum) / max(abs(optimum), 1)
        rows.append([number, bilevel.Status(solution.status).name, int(solution.iterations), *errors.tolist()])
    print_table(["Problem", "Status", "Steps", "Error in the cost", "SLSQP's"], rows)
    _, statuses, steps, *errors = zip(*rows, strict=True)
    summary = [statuses.count("SOLVED"), f"{min(steps)} to {max(steps)}", *(f"{max(own):.0e}" for own in errors)]
    print_table(["Solved", "Steps", "Worst error in the published cost", "SLSQP's"], [summary], "hock_schittkowski")


if __name__ == "__main__":
    main()
