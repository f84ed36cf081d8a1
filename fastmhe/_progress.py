"""A progress bar for long work, shown only on a terminal."""

import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Self

_QUIET_SECONDS = 1.0
_WIDTH = 30
_PIECE_SECONDS = 0.1

# Set around a run that is one of many. It then draws no bar, and ends once the event is set.
stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)


def is_one_of_many() -> bool:
    """Raises if those have been stopped."""
    stop = stop_signal.get()
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt
    return stop is not None


def pieces(rows: int) -> Iterator[tuple[int, int]]:
    """Native code cannot be interrupted, so a long log goes in ranges that each take a moment."""
    done, piece = 0, 16
    while done < rows:
        started, stop = time.perf_counter(), min(rows, done + piece)
        yield done, stop
        is_one_of_many()
        pace = _PIECE_SECONDS / (time.perf_counter() - started + 1e-9)
        piece, done = max(1, int(piece * min(pace, 32))), stop


class Progress:
    def __init__(self, total: int = 0, noun: str = "") -> None:
        self._total, self._noun, self._started, self._shown = total, noun, time.monotonic(), False

    def __enter__(self) -> Self:
        return self

    def show(self, done: int) -> None:
        elapsed, bar = time.monotonic() - self._started, "#" * (_WIDTH * done // self._total)
        left = f", {elapsed * (self._total - done) / done:.0f} s left" if done else ""
        self.say(f"[{bar:<{_WIDTH}}] {done:,}/{self._total:,} {self._noun}{left}")

    def say(self, text: str) -> None:
        """For work whose end is not known."""
        if is_one_of_many():
            return
        elapsed = time.monotonic() - self._started
        if elapsed < _QUIET_SECONDS or threading.current_thread() is not threading.main_thread():
            return
        if sys.stderr is not None and sys.stderr.isatty():
            sys.stderr.write(f"\r{text}\x1b[K")
            sys.stderr.flush()
            self._shown = True

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
