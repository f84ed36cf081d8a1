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


class MallocInfo(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("arena", "ordblks", "smblks", "hblks", "hblkhd"),
            *("usmblks", "fsmblks", "uordblks", "fordblks", "keepcost"),
        )
    ]


def heap_bytes() -> float:
    """What has been taken from malloc and not given back."""
    gc.collect()
    query = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if query is None:
        return math.nan
    query.restype = MallocInfo
    info = query()
    return info.uordblks + info.hblkhd


def peak_bytes() -> float:
    """The most that this process has had resident. getrusage would include the parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return math.nan
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def footprint(build) -> dict[str, float]:
    """The peak of this whole process with one solver, and the heap that a second one holds."""
    first = build()
    first.run(SETTLING + 1)
    peak, before = peak_bytes(), heap_bytes()
    second = build()
    second.run(SETTLING + 1)
    # A library that frees a cache of its own meanwhile makes the difference meaningless.
    held = heap_bytes() - before
    return {"peak_bytes": peak, "held_bytes": held if held > 0 else math.nan}
