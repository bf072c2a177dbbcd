import re

import jax
import numpy as np
import pytest

from robodiff import qp
from robodiff.cli import main
from robodiff.demos import _sudoku as sudoku
from robodiff.demos import learn_constraints as demo


@pytest.fixture(autouse=True)
def smaller(monkeypatch):
    sizes = {"TRAINING_PUZZLES": 2000, "TEST_PUZZLES": 100, "STEPS_PER_REPORT": 400}
    for name, value in sizes.items():
        monkeypatch.setattr(demo, name, value)


def test_the_grids_are_all_of_sudoku():
    grids = sudoku.digits(sudoku.solved_grids())
    assert len(np.unique(grids, axis=0)) == 288
    boxes = grids.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
    for groups in (grids, grids.swapaxes(1, 2), boxes):
        assert np.all(np.sort(groups) == [1, 2, 3, 4])
    assert np.linalg.matrix_rank(sudoku.rules()) == demo.ROWS


def test_the_test_puzzles_come_from_unseen_grids_and_have_one_solution():
    training, test = demo.make_data(np.random.default_rng(1))
    assert not set(map(tuple, training.solutions)) & set(map(tuple, test.solutions))
    fits = np.all(test.clues[:, None] <= sudoku.solved_grids(), axis=-1)
    assert np.all(fits.sum(axis=1) == 1)
    np.testing.assert_array_equal(sudoku.solved_grids()[fits.argmax(axis=1)], test.solutions)


def test_the_gradient_of_the_infeasible_layer_matches_finite_differences():
    rng = np.random.default_rng(0)
    puzzles = sudoku.make_puzzles(sudoku.solved_grids(), 3, rng)
    A, direction = rng.uniform(0, 1 / 8, (demo.ROWS, 64)), rng.normal(size=(demo.ROWS, 64))
    assert np.all(demo.layer(A, puzzles.clues).status == qp.Status.RECOVERED)
    loss = jax.jit(jax.value_and_grad(lambda A: demo.loss(A, puzzles, 0.0)))
    difference = (loss(A + 1e-7 * direction)[0] - loss(A - 1e-7 * direction)[0]) / 2e-7
    np.testing.assert_allclose(np.sum(loss(A)[1] * direction), difference, rtol=1e-5)


@pytest.mark.slow
def test_learns_the_rules_from_an_infeasible_start(tmp_path, capsys):
    assert main(["demo", "learn-constraints", "--headless", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out

    def last_and_first(label):
        return [float(share) for share in re.findall(r"([\d.]+)%", re.search(f"^  {label}.*", printed, re.M)[0])]

    after, before = last_and_first("unseen puzzles")
    assert before < 2 and after >= 95
    assert last_and_first("infeasible") == [0, 100]
    after, before = last_and_first("true rules")
    assert before > 50 and after < 10
    assert (tmp_path / "learning.png").stat().st_size > 10_000


def test_too_little_training_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr(demo, "STEPS", 1)
    assert demo.main() == 1
    assert "FAILED" in capsys.readouterr().out
