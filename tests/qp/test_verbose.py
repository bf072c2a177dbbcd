import jax
import numpy as np
import pytest

from robodiff import qp
from tests.qp.helpers import SOLVERS

PROBLEM = qp.Problem([[4, 1], [1, 2]], [1, 1], A=[1, 1], b=1, lb=0, ub=0.7)
# One of each method and kind of route; the others share their code.
CHOSEN = "InteriorPoint-native", "InteriorPoint-sparse", "Proximal-workspace", "Proximal-jax"


@pytest.mark.parametrize("solver", [solver for solver in SOLVERS if str(solver) in CHOSEN], ids=str)
def test_verbose_prints_the_residuals_as_they_fall_and_changes_nothing(solver, capfd):
    solution = solver(PROBLEM, verbose=True)
    jax.effects_barrier()
    lines = [line.split() for line in capfd.readouterr().out.splitlines()]
    assert lines and all(line[::2] == ["iteration", "primal", "dual", "gap"] for line in lines)
    counts, worst = [int(line[1]) for line in lines], [max(map(float, line[3::2])) for line in lines]
    assert counts == sorted(counts) and counts[-1] == solution.iterations and worst[-1] < 1e-3
    if solver.route != "jax":
        np.testing.assert_array_equal(solver(PROBLEM).x, solution.x)
        assert not capfd.readouterr().out


def test_verbose_takes_one_problem():
    with pytest.raises(ValueError, match="verbose is for one problem"):
        qp.solve(PROBLEM.replace(q=np.ones((3, 2))), verbose=True)
