import ctypes
import math
import os
import sys
import weakref

# The matrices here are small, and test processes run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from fastmhe._codegen import layout  # noqa: E402
from fastmhe._model import compiler, tasks  # noqa: E402
from fastmhe._model.llvm import arithmetic, traced  # noqa: E402

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=3000, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def exactly_sized_zeros(shape, dtype=np.float64):
    """`aligned_zeros` without its slack, in which AddressSanitizer would miss a short overrun."""
    libc, address = ctypes.CDLL(None), ctypes.c_void_p()
    size = math.prod(shape) * np.dtype(dtype).itemsize
    assert not libc.posix_memalign(ctypes.byref(address), 64, ctypes.c_size_t(size))
    ctypes.memset(address, 0, size)
    block = (ctypes.c_char * size).from_address(address.value)
    weakref.finalize(block, libc.free, address)
    return np.ndarray(shape, dtype, block)


if "libasan" in os.environ.get("LD_PRELOAD", ""):
    usual = layout.aligned_zeros
    for name, module in list(sys.modules.items()):
        if name.startswith("fastmhe") and getattr(module, "aligned_zeros", None) is usual:
            module.aligned_zeros = exactly_sized_zeros


@pytest.fixture(params=["scalar", "lanes", "in pieces", "by step", "by stage"])
def form(request, monkeypatch):
    """Each way of laying out the code, whatever the model's size."""
    if request.param in ("by step", "by stage"):
        monkeypatch.setattr(tasks, "_unrolled_limit", lambda task: 0)
    else:
        monkeypatch.setattr(
            traced, "_MOST_SCALAR_WORK", np.inf if request.param == "scalar" else -1
        )
        monkeypatch.setattr(traced, "_MOST_NARROW_WORK", -1)
    if request.param == "in pieces":
        for name in ("_SHORT", "_LONGEST_WHOLE", "_PIECE"):
            monkeypatch.setattr(arithmetic, name, 150)
    if request.param == "by stage":
        monkeypatch.setattr(tasks, "_LONGEST_REPEATED_RATE", 0)
    compiler._code.cache_clear()
    yield
    compiler._code.cache_clear()
