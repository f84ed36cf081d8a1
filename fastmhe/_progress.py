"""A progress bar for long work, shown only on a terminal."""

import sys
import threading
import time
from contextvars import ContextVar
from typing import Self

_QUIET_SECONDS = 1.0
_WIDTH = 30

# Set around a run that is one of many. It then draws no bar, and ends once the event is set.
stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)


class Progress:
    def __init__(self, total: int, noun: str) -> None:
        self._total, self._noun, self._started, self._shown = total, noun, time.monotonic(), False

    def __enter__(self) -> Self:
        return self

    def show(self, done: int) -> None:
        if (stop := stop_signal.get()) is not None:
            if stop.is_set():
                raise KeyboardInterrupt
            return
        elapsed = time.monotonic() - self._started
        if elapsed < _QUIET_SECONDS or threading.current_thread() is not threading.main_thread():
            return
        if sys.stderr is not None and sys.stderr.isatty():
            bar = "#" * (_WIDTH * done // self._total)
            left = f", {elapsed * (self._total - done) / done:.0f} s left" if done else ""
            counts = f"{done:,}/{self._total:,} {self._noun}"
            sys.stderr.write(f"\r[{bar:<{_WIDTH}}] {counts}{left}\x1b[K")
            sys.stderr.flush()
            self._shown = True

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
