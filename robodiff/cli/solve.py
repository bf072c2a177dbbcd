"""`robodiff solve`: solve the problem in an MPS or QPS file."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robodiff.cli.errors import UsageError

if TYPE_CHECKING:
    from robodiff import qp

_LONGEST_LIST = 50


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "solve",
        help="solve the QP or LP in a file",
        description="Solve the convex QP or LP in an MPS or QPS file. If it is infeasible, name what conflicts.",
        epilog="The exit code is 0 if it was solved, 1 if not, and 2 for a mistake in the file or the arguments.",
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="a .qps, .mps or .sif file, which may be gzipped")
    parser.add_argument("--json", action="store_true", help="print one JSON object, with every value")
    parser.add_argument(
        "--tol",
        type=float,
        help="absolute bound on the residuals and the duality gap (default: one that follows the problem's scale)",
    )
    parser.add_argument("--max-iter", type=int, metavar="N", help="stop after this many iterations")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    if arguments.tol is not None and not 0 < arguments.tol < math.inf:
        raise UsageError(f"--tol must be positive and finite, but is {arguments.tol}")
    if arguments.max_iter is not None and arguments.max_iter < 0:
        raise UsageError(f"--max-iter must be zero or more, but is {arguments.max_iter}")
    from robodiff.cli.report import solve  # loads JAX

    report = solve(_read(arguments.file), arguments.tol, arguments.max_iter)
    text = json.dumps(report, indent=2, allow_nan=False) if arguments.json else "\n".join(_lines(report))
    # The terminal may lack some letters of the names.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0 if report["status"] == "SOLVED" else 1


def _read(path: Path) -> "qp.NamedProblem":
    from robodiff import qp

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            problem = qp.read(path)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError as error:
        raise UsageError(str(error)) from error
    for warning in caught:
        print(f"robodiff: warning: {warning.message}", file=sys.stderr)
    return problem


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
