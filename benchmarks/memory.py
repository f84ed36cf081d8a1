"""Memory, measured in a new process so that one solver's libraries do not count against another.

Both figures need Linux with glibc, and are NaN elsewhere.
"""

import ctypes
import gc
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.cases import SETTLING


def status_bytes(key: str) -> float:
    status = Path("/proc/self/status")
    if not status.exists():
        return math.nan
    return 1024 * int(status.read_text().partition(f"{key}:")[2].split()[0])


def resident_bytes() -> float:
    """After giving back what is free."""
    gc.collect()
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return status_bytes("RssAnon")


def held_bytes(build, count: int) -> float:
    """By each of several more, so that pages which are partly used average out."""
    kept, before = [build()], resident_bytes()
    kept += [build() for _ in range(count)]
    return (resident_bytes() - before) / count


def peak_bytes() -> float:
    """The most that this process has had resident. getrusage would include the parent's peak."""
    return status_bytes("VmHWM")


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def footprint(build) -> dict[str, float]:
    """The peak of this whole process with one solver, and the resident memory of one more."""

    def used():
        solver = build()
        solver.run(SETTLING + 1)
        return solver

    first, peak = used(), peak_bytes()
    held = held_bytes(used, 4)
    del first
    # A library that frees a cache of its own meanwhile makes the difference meaningless.
    return {"peak_bytes": peak, "held_bytes": held if held > 0 else math.nan}
