"""`robodiff solve`: solve the problem in an MPS or QPS file."""

import argparse
import contextlib
import json
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from robodiff.cli import options
from robodiff.cli.messages import UsageError, blaming_input, telling_if_slow

SUMMARY = "solve the QP or LP in a file"
DETAILS = "Solve the convex QP or LP in an MPS or QPS file. If it is infeasible, name the limits that conflict."
EXAMPLES = ("solve problem.qps", "solve problem.mps.gz --tol 1e-6 --json > answer.json")

_LONGEST_LIST = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a .qps, .mps or .sif file, which may be gzipped")
    parser.add_argument("--json", action="store_true", help="print one JSON object, with every value")
    parser.add_argument(
        "--tol",
        type=options.positive,
        help="absolute bound on the residuals and the duality gap (default: one that follows the problem's scale)",
    )
    parser.add_argument("--max-iter", type=options.count, metavar="N", help="stop after this many iterations")


def run(arguments: argparse.Namespace) -> int:
    from robodiff import qp
    from robodiff.cli.report import solve

    try:
        with blaming_input(), telling_if_slow(f"reading {arguments.file}"):
            problem = qp.read(arguments.file)
    except OSError as error:
        raise UsageError(f"cannot read {arguments.file}: {error.strerror or error}") from error
    with _ending_at_ctrl_c(), telling_if_slow(f"solving for {len(problem.variable_names)} variables"):
        report = solve(problem, arguments.tol, arguments.max_iter)
    print(json.dumps(report, indent=2, allow_nan=False) if arguments.json else "\n".join(_lines(report)))
    return 0 if report["status"] == "SOLVED" else 1


@contextlib.contextmanager
def _ending_at_ctrl_c() -> Iterator[None]:
    """Lets the signal end the process. Python would see it only when the kernel returns, which can take minutes."""
    with contextlib.ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_DFL))
        yield


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield f"problem     {_shown(report['name']) or '(no name)'}: {report['variables']} variables, {report['rows']} rows"
    yield f"status      {report['status']}: {report['message']}"
    if report["x"] is not None:
        residuals = (f"{name} {_number(value, '.1e')}" for name, value in report["residuals"].items())
        yield f"objective   {_number(report['objective'], '.12g')} ({report['sense']})"
        yield f"residuals   {', '.join(residuals)}"
    yield f"iterations  {report['iterations']}"
    yield f"time        {report['seconds']:.3g} s"

    if report["x"] is not None:
        yield from _table("Values:", [(name, _number(value, ".10g")) for name, value in report["x"].items()])
    elif report["direction"] is not None:
        moving = [(name, _number(value, ".10g")) for name, value in report["direction"].items() if value]
        yield from _table("Direction:", moving)
    elif report["conflict"] is not None:
        title = "These cannot hold together" + (", and each is needed:" if report["conflict_is_minimal"] else ":")
        limits = [
            (f"{limit['kind']:5} {limit['name']}", f"{limit['relation']:2} {_number(limit['value'], '.15g')}")
            for limit in report["conflict"]
        ]
        yield from _table(title, limits)
    elif report["status"] == "PRIMAL_INFEASIBLE":
        yield "\nNo set of rows could be confirmed as the cause. The problem may be on the very edge of feasibility."


def _table(title: str, rows: list[tuple[str, str]]) -> Iterator[str]:
    yield f"\n{title}"
    width = max((len(label) for label, _ in rows[:_LONGEST_LIST]), default=0)
    for label, value in rows[:_LONGEST_LIST]:
        yield f"  {_shown(label):{width}}  {value}"
    if len(rows) > _LONGEST_LIST:
        yield f"  and {len(rows) - _LONGEST_LIST} more, which --json lists"


def _number(value: float | None, style: str) -> str:
    return "not finite" if value is None else format(value, style)


def _shown(name: str) -> str:
    """A file's control characters must not reach the terminal."""
    return name if name.isprintable() else repr(name)
