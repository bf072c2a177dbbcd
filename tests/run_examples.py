"""Runs the Python on standard input, and checks each `print` whose comment starts with "prints".

Up to its first comma or colon, the comment lists the numbers and the words in capitals that are printed. A number is
right to one in its last digit, and a whole number to rounding.
"""

import io
import re
import sys

import numpy as np

_VALUE = re.compile(r"(?<![\w.])(-?\d+\.?\d*(?:e[+-]?\d+)?|[A-Z_]{4,}|nan|inf)(?!\w)")
_WHOLE_NUMBER_ROUNDING = 1e-4


def agrees(quoted, printed):
    if not re.match(r"-?\d", quoted):
        return quoted == printed
    decimals = len(quoted.partition(".")[2])
    return abs(float(printed) - float(quoted)) <= (10.0**-decimals if decimals else _WHOLE_NUMBER_ROUNDING)


def run(source):
    """The comments that are wrong, each with what was printed."""
    lines, printed = source.splitlines(), {}

    def record(*values):
        print(*values, file=printed.setdefault(sys._getframe(1).f_lineno, io.StringIO()))

    with np.printoptions(precision=10, suppress=True):
        exec(source, {"print": record})
    wrong = []
    for number, line in enumerate(lines, 1):
        if comment := re.search(r"# prints ([^,:]+)", line):
            quoted, found = comment[1].split(), _VALUE.findall(printed[number].getvalue())
            if len(quoted) != len(found) or not all(map(agrees, quoted, found)):
                wrong.append(f"{line.strip()}  but printed {' '.join(found)}")
    return wrong


if __name__ == "__main__":
    sys.exit("\n".join(run(sys.stdin.read())) or None)
