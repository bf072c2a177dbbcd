"""The largest files that `read` takes, and how its parts report a fault, which it raises as a ValueError."""

# MPS declares no sizes, so each is checked as it is counted.
MOST_BYTES = 2**30  # after decompression
MOST_LINES = 50_000_000
MOST_LINE_LENGTH = 4096
MOST_ROWS = 2_000_000
MOST_COLUMNS = 2_000_000
MOST_ENTRIES = 20_000_000  # of the rows together, and again of Q


class Malformed(Exception):
    """The cause, and its line if that is not the one being read."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


class TooLarge(Malformed):
    """A size is past its limit, whichever way the lines are split."""

    def __init__(self, what: str, limit: int, line: int | None = None) -> None:
        super().__init__(f"there are more than {limit:,} {what}, which is the limit", line)


def quoted(text: str) -> str:
    """A piece of the file, fit for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:40] + "...")
