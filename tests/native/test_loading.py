import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from robodiff import native, qp
from robodiff.cli import main


@pytest.fixture
def older_jaxlib(monkeypatch):
    monkeypatch.setattr(native, "running_ffi_version", lambda: (0, 0))
    native.register_with_jax.cache_clear()
    yield
    native.register_with_jax.cache_clear()


def test_a_jaxlib_that_would_refuse_the_kernels_gets_the_jax_back_end(older_jaxlib):
    problem = qp.Problem([[1]], [1])
    with pytest.warns(RuntimeWarning, match="XLA FFI") as caught:
        for _ in range(2):
            np.testing.assert_allclose(qp.solve(problem).x, [-1])
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="not available"):
        qp.solve(problem, backend="native")
    np.testing.assert_allclose(qp.Workspace(problem).solve().x, [-1])


def test_the_baseline_kernels_solve_and_differentiate():
    program = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from benchmarks.random_problems import with_known_optimum
from robodiff import native, qp
assert native.kernels().__name__.endswith("baseline")
problems, xs = zip(*(with_known_optimum(np.random.default_rng(seed), 7, 2, 9) for seed in range(5)))
batch = jax.tree.map(lambda *arrays: np.stack(arrays), *problems)
np.testing.assert_allclose(qp.solve(batch).x, xs, atol=1e-9)
np.testing.assert_allclose(qp.Workspace(problems[0]).solve().x, xs[0], atol=1e-9)
x = lambda t: qp.solve(batch.replace(q=t * batch.q)).x
np.testing.assert_allclose(jax.jacfwd(x)(1.0), (x(1 + 1e-6) - x(1 - 1e-6)) / 2e-6, atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"ROBODIFF_KERNELS": "baseline"}, check=True)


def test_missing_kernels_get_one_line_with_the_remedy(monkeypatch, tmp_path, capsys):
    qp.write(tmp_path / "model.qps", qp.Problem([[1]], [1]))
    monkeypatch.setitem(sys.modules, "robodiff.native._kernels_baseline", None)
    monkeypatch.setattr(native, "kernels", native.kernels.__wrapped__)
    assert main(["solve", str(tmp_path / "model.qps")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "C++ kernels" in line and "pip install" in line


def test_the_stubs_have_the_names_and_argument_counts_of_the_bindings():
    def declared(body):
        found = {}
        for node in body:
            if isinstance(node, ast.FunctionDef):
                found[node.name] = len(node.args.posonlyargs + node.args.args)
            elif isinstance(node, ast.ClassDef):
                found[node.name] = (found[node.bases[0].id] if node.bases else {}) | declared(node.body)
        return found

    def bound(owner):
        members = {name: member for name, member in vars(owner).items() if name[0] != "_" or name == "__init__"}
        return {name: bound(member) if isinstance(member, type) else count(member) for name, member in members.items()}

    def count(function):
        ((signature, *_),) = function.__nb_signature__
        return declared(ast.parse(f"{signature}: ...").body)[function.__name__]

    stubs = declared(ast.parse(Path(native.__file__).with_name("_kernels_baseline.pyi").read_text()).body)
    assert {name: stub for name, stub in stubs.items() if name[0] != "_"} == bound(native.kernels())
