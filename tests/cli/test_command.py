import shlex
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from robodiff import qp
from robodiff.cli import main, messages
from robodiff.demos import balance


@pytest.fixture
def calls(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(balance, "main", lambda **arguments: calls.append(arguments) or 0)
    monkeypatch.chdir(tmp_path)
    return calls


def test_lists_the_demos(capsys):
    assert main(["demo"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert listed["balance"].startswith("Balance the Upkie")
    assert "Sudoku" in listed["learn-constraints"]


@pytest.mark.parametrize("arguments", [["demo", "balanse"], ["demo", "__init__"], ["demo", "--headless"]])
def test_a_wrong_or_missing_name_lists_those_that_exist(arguments, capsys):
    assert main(arguments) == 2
    assert "The demos are: balance" in capsys.readouterr().err


def test_no_command_prints_help(capsys):
    assert main([]) == 2
    assert "demo" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], {"headless": False, "out": None}),
        (["--headless"], {"headless": True, "out": Path("out/balance")}),
        (["--out", "a/b"], {"headless": False, "out": Path("a/b")}),
    ],
)
def test_options_reach_the_demo(calls, options, expected):
    assert main(["demo", "balance", *options]) == 0
    assert calls == [expected]


@pytest.mark.parametrize("out", ["file", "file/folder"])
def test_a_bad_folder_is_found_before_the_work(calls, out, capsys):
    Path("file").touch()
    assert main(["demo", "balance", "--headless", "--out", out]) == 2
    assert "cannot write to file" in capsys.readouterr().err
    assert not calls


@pytest.mark.parametrize(("argument", "start"), [("--help", "usage:"), ("--version", "robodiff "), ("demo", "balance")])
def test_light_commands_load_nothing_heavy(argument, start, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "robodiff", argument]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.startswith(start)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"jax", "mujoco", "meshcat", "matplotlib"}


@pytest.mark.parametrize("command", ["demo", "solve", "simulate", "estimate-friction"])
def test_the_examples_in_the_help_are_understood(command, monkeypatch, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    examples = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  robodiff ")]
    monkeypatch.setattr(f"robodiff.cli.{command.partition('-')[0]}.run", lambda arguments: 0)
    assert examples and all(main(shlex.split(line.partition(">")[0])[1:]) == 0 for line in examples)


def missing_module():
    error = ModuleNotFoundError("No module named 'x'")
    error.add_note("pip install x")
    return error


@pytest.mark.parametrize(
    ("error", "code", "line"),
    [
        (missing_module(), 1, "error: No module named 'x'. pip install x"),
        (MemoryError(), 1, "error: out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_what_stops_the_work_gets_one_line(monkeypatch, capsys, error, code, line):
    def fail(**_):
        raise error

    monkeypatch.setattr(balance, "main", fail)
    assert main(["demo", "balance"]) == code
    assert capsys.readouterr() == ("", f"robodiff: {line}\n")


def test_compiling_is_announced_once(monkeypatch, capsys):
    monkeypatch.setattr(messages, "_PATIENCE", 1e-9)
    monkeypatch.setattr(balance, "main", lambda **_: int(jax.jit(lambda x: x - x)(1.0)))
    assert main(["demo", "balance"]) == 0
    out, err = capsys.readouterr()
    assert not out and err.count("compiling") == 1


def test_ctrl_c_does_not_wait_for_a_solve(monkeypatch, tmp_path):
    qp.write(tmp_path / "model.qps", qp.Problem([[1]], [1]))
    solve, during = qp.solve, []
    monkeypatch.setattr(qp, "solve", lambda *a, **k: during.append(signal.getsignal(signal.SIGINT)) or solve(*a, **k))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    code = main(["solve", str(tmp_path / "model.qps")])
    after = signal.signal(signal.SIGINT, before)
    assert (code, during, after) == (0, [signal.SIG_DFL], signal.default_int_handler)
