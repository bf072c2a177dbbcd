import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog

from robodiff import qp
from robodiff.cli import main

# Maximise 10 + 4a + 6b - a^2 - b^2 with a + b <= 3.
PROFIT = qp.NamedProblem(
    2 * np.eye(2), [-4, -6], G=[1, 1], h=3, lb=0, variable_names="ab", row_names=["cap"], constant=10, maximize=True
)
_rng = np.random.default_rng(0)
_G, _H = _rng.normal(size=(60, 5)), _rng.normal(size=60)
CROWDED = qp.Problem(None, np.ones(5), G=_G, h=_H)


@pytest.fixture
def run(tmp_path, capsys):
    def run(problem, *options):
        path = tmp_path / "model.qps.gz"
        path.write_text(problem) if isinstance(problem, str) else qp.write(path, problem)
        code = main(["solve", str(path), *options])
        out, err = capsys.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail) if out and "--json" in options else out, err

    return run


def test_prints_the_answer_in_the_terms_of_the_file(run):
    code, out, err = run(PROFIT)
    assert (code, err) == (0, "")
    for part in (qp.Status.SOLVED.message, "objective   21 (maximize)", "primal", "iterations", "time", "b  2"):
        assert part in out


def test_json_is_alone_on_standard_output_and_in_double_precision(tmp_path):
    qp.write(tmp_path / "model.mps", PROFIT.replace(h=3.1))
    command = [sys.executable, "-m", "robodiff", "solve", "model.mps", "--json"]
    report = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert report["status"] == "SOLVED"
    assert report["x"] == pytest.approx({"a": 1.05, "b": 2.05}, abs=1e-9)
    assert report["objective"] == pytest.approx(21.195, abs=1e-9)


def test_a_warning_goes_to_standard_error(run):
    code, report, err = run("ROWS\n N c\nCOLUMNS\n x c -1\nBOUNDS\n UP b x -2\nENDATA", "--json")
    assert code == 0 and report["x"] == pytest.approx({"x": -2})
    assert "warning" in err and "line 6" in err


@pytest.mark.parametrize(
    ("problem", "options", "status"),
    [
        (CROWDED.replace(h=1), ["--max-iter", "1", "--tol", "1e-12"], "MAX_ITER"),
        (PROFIT.replace(Q=-np.eye(2)), [], "NON_CONVEX"),
        (PROFIT.replace(Q=None, G=[1, 0]), [], "DUAL_INFEASIBLE"),
        (PROFIT.replace(h=-1), [], "PRIMAL_INFEASIBLE"),
    ],
)
def test_anything_but_a_solution_is_a_failure(run, problem, options, status):
    code, report, _ = run(problem, "--json", *options)
    assert (code, report["status"]) == (1, status)
    assert (report["objective"] is None) == (status != "MAX_ITER")
    code, out, _ = run(problem, *options)
    assert code == 1 and status in out


def test_names_the_rows_and_bounds_that_conflict(run):
    names = {"variable_names": "abc", "row_names": ["link", "idle", "demand"]}
    G = [[1, 0, 1], [1, 1, 0]]
    problem = qp.NamedProblem(None, [1, 1, 1], [1, -1, 0], 0, G, [90, 50], [0, 10], lb=0, ub=[4, 20, 20], **names)
    _, out, _ = run(problem)
    listed = out.partition("and each is needed:\n")[2].splitlines()
    assert [" ".join(line.split()) for line in listed] == ["row link = 0", "row demand >= 10", "bound a <= 4"]


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (PROFIT.replace(lb=[0, 2], ub=1), [("bound", "b", ">=", 2), ("bound", "b", "<=", 1)]),
        (PROFIT.replace(G=[0, 0], h=-1), [("row", "cap", "<=", -1)]),
    ],
)
def test_limits_that_conflict_by_themselves(run, problem, expected):
    _, report, _ = run(problem, "--json")
    assert [tuple(limit.values()) for limit in report["conflict"]] == expected


def test_one_minimal_conflict_is_picked_among_many(run):
    _, report, _ = run(CROWDED, "--json")
    rows = [int(limit["name"][1:]) for limit in report["conflict"]]

    def is_feasible(rows):
        return linprog(np.zeros(5), _G[rows], _H[rows], bounds=(None, None)).success

    assert report["conflict_is_minimal"] and not is_feasible(rows)
    assert all(is_feasible([other for other in rows if other != row]) for row in rows)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        ("NAME\nROWS\n Q r\n", ["--json"], "model.qps.gz, line 3"),
        (PROFIT, ["--tol", "nan"], "--tol"),
        (PROFIT, ["--max-iter", "-1"], "--max-iter"),
    ],
)
def test_a_mistake_gets_one_line(run, problem, options, cause):
    code, out, err = run(problem, *options)
    assert (code, out) == (2, "")
    assert cause in err and err.count("\n") == 1


@pytest.mark.parametrize("name", ["missing.qps", "."])
def test_a_file_that_cannot_be_opened(tmp_path, capsys, name):
    assert main(["solve", str(tmp_path / name)]) == 2
    assert "cannot read" in capsys.readouterr().err


def test_the_library_finds_the_conflict_of_a_problem_without_names_or_bounds():
    problem = qp.Problem(np.eye(2), [0, 0], A=[1, 1], b=1, G=[[1, 0], [1, -1], [0, 1]], h=[0, 1e20, 0])
    conflict = qp.find_conflict(problem, qp.Workspace(problem).solve())
    assert conflict == ([("row", "r0", "=", 1), ("row", "r1", "<=", 0), ("row", "r3", "<=", 0)], True)
    feasible = problem.replace(b=-1)
    assert qp.find_conflict(feasible, qp.Workspace(feasible).solve()) is None
