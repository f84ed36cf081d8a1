"""Calls on an executor that an error or Ctrl-C ends at once."""

import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from fastmhe._progress import stop_signal

_REFRESH_SECONDS = 0.1


class _Stop(threading.Event):
    """Reaches the calls on this process's threads. Another process gets one of its own."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stop, ()


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "A Dask client gives one with get_executor()."
        )


def _call(stop: _Stop, function: Callable[..., Any], *arguments: Any) -> Any:
    token = stop_signal.set(stop)
    try:
        return function(*arguments)
    finally:
        stop_signal.reset(token)


def _wait(futures: list[Future[Any]], show: Callable[[int], None], name: str) -> None:
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    done = 0
    while done < len(futures):
        with suppress(queue.Empty):
            future = finished.get(timeout=_REFRESH_SECONDS)
            done += 1
            if error := future.exception():
                if name:
                    error.add_note(f"This was raised in {name}[{futures.index(future)}].")
                raise error
        show(done)


def starmap(
    executor: Executor,
    function: Callable[..., Any],
    calls: Iterable[tuple[Any, ...]],
    show: Callable[[int], None],
    name: str = "",
) -> list[Any]:
    """The results in order. `show` is told how many are done, and `name` is what lists them."""
    stop, futures = _Stop(), []
    try:
        for arguments in calls:
            futures.append(executor.submit(_call, stop, function, *arguments))
        _wait(futures, show, name)
    except BaseException:
        for future in futures:
            future.cancel()
        stop.set()
        raise
    return [future.result() for future in futures]
