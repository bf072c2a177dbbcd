import os

import jax
import numpy as np
import pytest
from scipy import sparse

from robodiff import qp
from tests.qp.qps_samples import FIXED, INF, PLANT, assert_same, details, edited


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["model.sif", "model.mps.gz"])
def test_numbers_come_back_exactly(tmp_path, seed, name):
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        exponents = rng.integers(-300, 18, shape) if seed % 2 else 0
        return rng.normal(size=shape) * 10.0**exponents * (rng.random(shape) < 0.7)

    def intervals(count):
        lower, upper = np.sort(numbers(2, count), axis=0)
        return np.where(rng.random(count) < 0.2, -INF, lower), np.where(rng.random(count) < 0.2, INF, upper)

    Q, (h_lower, h), (lb, ub) = numbers(20, 20), intervals(200), intervals(20)
    lb[0], ub[0] = 0, -1
    form = sparse.csc_array if seed < 3 else np.asarray
    matrices = {"Q": form(Q + Q.T), "A": form(numbers(3, 20)), "G": form(numbers(200, 20))}
    problem = qp.Problem(**matrices, q=numbers(20), b=numbers(3), h=h, h_lower=h_lower, lb=lb, ub=ub)
    qp.write(tmp_path / name, problem)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b" if name.endswith(".gz") else b"NAME")
    assert_same(qp.read(tmp_path / name), problem)


@pytest.mark.parametrize("text", [FIXED, edited("ROWS", "OBJSENSE MAX\nROWS").replace("cap", "OBJ")], ids=len)
def test_names_constant_and_sense_come_back(tmp_path, text):
    (tmp_path / "model.qps").write_bytes(text.encode())
    problem = qp.read(tmp_path / "model.qps").replace(q=[1 / 3, -1e-7 / 3])
    qp.write(tmp_path / "copy.qps", problem)
    copy = qp.read(tmp_path / "copy.qps")
    assert_same(copy, problem)
    assert details(copy) == details(problem)


def test_absent_blocks_stay_free_and_q_becomes_symmetric(tmp_path):
    qp.write(tmp_path / "model.qps", qp.Problem(jax.numpy.array([[1, 3], [0, 0]], "float32"), [0, 0]))
    assert_same(qp.read(tmp_path / "model.qps"), qp.Problem([[1, 1.5], [1.5, 0]], [0, 0], lb=-INF, ub=INF))


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (PLANT.replace(q=np.zeros((3, 2))), "batch"),
        (PLANT.replace(lb=np.nan), "lb holds a NaN"),
        (PLANT.replace(q=INF), "q holds"),
        (PLANT.replace(h=-7), "cross"),
        (qp.NamedProblem(None, [1], variable_names=["a\nb"]), "printable"),
        (qp.NamedProblem(None, [1], variable_names=["a long name"]), "fixed form"),
    ],
)
def test_a_refused_problem_leaves_the_old_file(tmp_path, problem, cause):
    (path := tmp_path / "model.qps").write_text("old")
    with pytest.raises(ValueError, match=cause):
        qp.write(path, problem)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    (path := tmp_path / "model.qps").write_text("old")
    with pytest.raises(OSError, match=r"No space.*model\.qps"):
        qp.write(path, PLANT)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_writing_keeps_a_link_and_the_permissions(tmp_path):
    (path := tmp_path / "model.qps").touch(0o600)
    (link := tmp_path / "link.qps").symlink_to(path)
    qp.write(link, PLANT)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same(qp.read(path), PLANT)
