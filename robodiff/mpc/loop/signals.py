"""Turns the signals that would end the process into an orderly exit from the control loop."""

import signal
import threading
from types import FrameType
from typing import Any, Self

# SIGHUP is what a dropped SSH session sends. Windows has none.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class SignalTrap:
    """Within a `with` block, records the first signal. While `armed`, a signal also raises KeyboardInterrupt, once.

    Raising is the only way out of a call that blocks. Recording covers code that swallows the exception.
    """

    def __init__(self) -> None:
        self.armed = False
        self.received: signal.Signals | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        # Python lets only the main thread set handlers.
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                # A signal that is ignored, as under nohup, was ignored on purpose.
                if signal.getsignal(number) is not signal.SIG_IGN:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            # None stands for a handler set from C, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, _: FrameType | None) -> None:
        self.received = self.received or signal.Signals(number)
        if self.armed:
            self.armed = False
            raise KeyboardInterrupt
