"""Parsing the command line, and turning what happens into an exit code."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import metadata

from robodiff.cli import demo, estimate, simulate, solve
from robodiff.cli.errors import UsageError

# Each has `register(subparsers)`, and imports what is slow to load only when it runs.
_COMMANDS = (demo, solve, simulate, estimate)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default those of the process.

    Returns:
        0 on success, 1 if the work failed, 2 for a mistake in the arguments, and 130 after Ctrl-C. As usual with
        argparse, --help, --version and arguments that cannot be parsed raise SystemExit instead.
    """
    parser = argparse.ArgumentParser(
        prog="robodiff", description="Robot control and simulation on a fast, differentiable QP core."
    )
    parser.add_argument("--version", action="version", version=f"robodiff {_version()}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in _COMMANDS:
        command.register(subparsers)
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help(sys.stderr)
        return 2
    try:
        code = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (UsageError, OSError) as error:
        print(f"robodiff: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("robodiff: interrupted", file=sys.stderr)
        return 130
    return code


def _version() -> str:
    try:
        return metadata.version("robodiff")
    except metadata.PackageNotFoundError:
        return "(not installed)"
