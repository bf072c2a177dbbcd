"""Parsing the command line, and turning what happens into an exit code."""

import argparse
import io
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import robodiff
from robodiff.cli import demo, estimate, simulate, solve
from robodiff.cli.messages import UsageError, tell

# Each has SUMMARY, DETAILS, EXAMPLES, `add_arguments` and `run`, and imports what is slow to load only when it runs.
_COMMANDS = {"demo": demo, "solve": solve, "simulate": simulate, "estimate-friction": estimate}
_EXIT_CODES = "exit codes: 0 done, 1 the work failed, 2 a mistake in the input, 130 Ctrl-C"


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command with the arguments `argv`, by default those of the process.

    Returns:
        0 on success, 1 if the work failed, 2 for a mistake in the input, and 130 after Ctrl-C. As usual with
        argparse, --help and --version raise SystemExit instead.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal may lack some letters of a file's names
    try:
        parser = _make_parser()
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help(sys.stderr)
            return 2
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            code = _COMMANDS[arguments.command].run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (UsageError, OSError, ImportError, MemoryError) as error:
        tell("error: " + ". ".join([str(error) or "out of memory", *getattr(error, "__notes__", [])]))
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    return code


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: Sequence[str], **settings: Any) -> None:
        epilog = "\n".join(["examples:", *(f"  robodiff {example}" for example in examples), "", _EXIT_CODES])
        super().__init__(epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        # Before Python 3.14, argparse takes a number such as -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _make_parser() -> _Parser:
    examples = [command.EXAMPLES[0] for command in _COMMANDS.values()]
    parser = _Parser([*examples, "simulate --help"], prog="robodiff", description=robodiff.__doc__)
    parser.add_argument("--version", action="version", version=f"robodiff {robodiff.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    for name, command in _COMMANDS.items():
        details = textwrap.fill(command.DETAILS, 79)
        command.add_arguments(
            subparsers.add_parser(name, help=command.SUMMARY, description=details, examples=command.EXAMPLES)
        )
    return parser
