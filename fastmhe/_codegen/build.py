"""Compiles native functions with Numba, into object code that needs Numba no more.

`python -m fastmhe._codegen.build PACKAGE FILE` writes it to a file.
"""

import gc
import importlib
import multiprocessing
import os
import pkgutil
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from fastmhe._codegen.jit import EXPORTED, FUNCTIONS, signature_of
from fastmhe._codegen.llvm import compile_ir, link

# Sums may be reordered and fused, but NaN must stay: it marks missing values and failures.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_MOST_WORKERS = 4


def _lower(symbol: str) -> str:
    function = FUNCTIONS[symbol]
    compiled = numba.cfunc(signature_of(function), **_OPTIONS)(function)
    # Numba forbids inlining a function into its own C wrapper, and so into any caller.
    source = compiled.inspect_llvm().replace("{ noinline }", "{ alwaysinline }")
    return source.replace(compiled.native_name, symbol)


def build(package: str, workers: int = 1) -> bytes:
    """Object code for the package's exported functions, and all that they call."""
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        importlib.import_module(module.name)
    for symbol in FUNCTIONS:
        # Numba loads each function that it compiles. Those copies never run, but must link.
        llvmlite.binding.add_symbol(symbol, 1)
    first, *others = FUNCTIONS
    # The first one pays for Numba's start-up, which forked workers then inherit.
    sources = [_lower(first)]
    if workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
            sources += pool.map(_lower, others)
    else:
        sources += map(_lower, others)
    # Nothing raises, so the optimiser drops the paths that would call back into Numba.
    code = compile_ir(link(sources, EXPORTED), short_loops=True)
    # Loaded without Numba, such a call would crash. A range with a variable step makes one.
    if needed := re.findall(rb"\0_?((?:numba|NRT)_\w+|Py[A-Z]\w+)", code):
        raise RuntimeError(f"Some function of {package} can raise or allocate: it needs {needed}.")
    return code


if __name__ == "__main__":
    gc.disable()
    cores = min(os.cpu_count() or 1, _MOST_WORKERS) if sys.platform == "linux" else 1
    Path(sys.argv[2]).write_bytes(build(sys.argv[1], cores))
