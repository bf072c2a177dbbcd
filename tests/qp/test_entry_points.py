"""Every way into the solver gives one problem the same outcome."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import qp
from robodiff.qp import Problem, Status
from tests.qp.helpers import SOLVERS, Solver


def gap_between_rows(gap):
    return Problem(np.eye(2), [0, -1], G=[[1, 0], [-1, 0]], h=[1, -1 - gap], lb=-5, ub=5)


@pytest.mark.parametrize("slope", [1.0, 1e4])
@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-4])
def test_a_ray_does_not_make_an_infeasible_problem_unbounded(solver, slope, gap):
    problem = Problem(np.zeros((2, 2)), [-slope, 0], G=[[-1, 0], [0, 1], [0, -1]], h=[0, 0, -gap])
    solution = solver(problem)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert abs(solution.z @ problem.G).max() < 1e-7 and solution.z @ problem.h < 0
    solution = solver(problem.replace(h=[0, 0, gap]))
    assert solution.status == Status.DUAL_INFEASIBLE
    assert_allclose(solution.x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("solver", [s for s in SOLVERS if s.method._kernel and s.route != "lanes"], ids=str)
@pytest.mark.parametrize("recover", [qp.ClosestFeasible(), qp.Elastic(100.0)], ids=["closest", "elastic"])
def test_one_rule_says_whether_a_limit_moved(solver, recover):
    for gap in (-1e-3, 0, 1e-12, 1e-7, 1e-4, 1):
        solution = solver(gap_between_rows(gap), recover=recover)
        assert solution.status == (Status.RECOVERED if gap > 1e-9 else Status.SOLVED)
        assert solution.shift.sum() == pytest.approx(gap * (gap > 1e-9), abs=1e-9)


@pytest.mark.parametrize(
    ("max_iter", "status"), [(1, Status.MAX_ITER), (200, Status.RECOVERED), (500, Status.RECOVERED)]
)
def test_the_interior_point_method_hands_over_by_one_rule(max_iter, status):
    # No tolerance is met here, nor is the conflict wide enough for a certificate.
    rng = np.random.default_rng(0)
    G = rng.normal(size=(6, 4))
    problem = Problem(np.eye(4), rng.normal(size=4), G=np.vstack([G, -G[0]]), h=np.r_[np.zeros(6), -1e-7])
    for route in ("native", "lanes", "workspace", "sparse"):
        solution = Solver(qp.InteriorPoint(), route)(problem, recover=qp.ClosestFeasible(), max_iter=max_iter)
        assert solution.status == status


def test_an_elastic_row_gives_way_beside_far_larger_forces(backend):
    problem = Problem(np.eye(2), [-1e10, -3], G=[0, 1], h=1, ub=[0, 9])
    solution = Solver(qp.Proximal(), backend)(problem, recover=qp.Elastic({"G": 1.0}))
    assert solution.status == Status.RECOVERED
    assert_allclose(solution.shift, [1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("method", [None, qp.Proximal(), qp.InteriorPoint()])
def test_a_thin_problem_takes_the_sparse_kernel_and_a_refused_update_leaves_it_there(method):
    n = 200
    workspace = qp.Workspace(Problem(np.eye(n), -np.ones(n), G=np.eye(n - 1, n), h=np.full(n - 1, 0.5)), method)
    with pytest.raises(ValueError, match="G must keep its shape"):
        workspace.update(G=np.eye(3))
    assert workspace.solve().x[0] == pytest.approx(0.5) and "Sparse" in type(workspace._kernel).__name__
    workspace.update(G=2 * np.eye(n - 1, n))
    assert workspace.solve().x[0] == pytest.approx(0.25) and "Dense" in type(workspace._kernel).__name__
