"""What the command says on standard error: mistakes, and why it is taking long."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_PATIENCE = 2.0  # s


class UsageError(Exception):
    """A mistake that the user can mend. The message says how, and no traceback is shown."""


def tell(message: str) -> None:
    """Prints a line above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"robodiff: {message}", file=sys.stderr)


@contextlib.contextmanager
def blaming_input() -> Iterator[None]:
    """Reports a ValueError, which is how the library refuses its input, as the user's mistake."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from error


@contextlib.contextmanager
def telling_if_slow(message: str) -> Iterator[None]:
    timer = threading.Timer(_PATIENCE, tell, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Explains the wait once, when JAX has spent a while on tracing and compiling."""
    from jax import monitoring

    spent = 0.0

    def count(event: str, duration_secs: float, **_: str | int) -> None:
        nonlocal spent
        if event.startswith("/jax/core/compile/") and spent < _PATIENCE / 2:
            spent += duration_secs
            if spent >= _PATIENCE / 2:
                tell("JAX is compiling, which can take tens of seconds")

    monitoring.register_event_duration_secs_listener(count)
    try:
        yield
    finally:
        monitoring.unregister_event_duration_listener(count)
