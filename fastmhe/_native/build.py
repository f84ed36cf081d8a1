"""Compiles native functions with Numba, into object code that needs Numba no more.

`python -m fastmhe._native.build ENTRY FILE` writes it to a file.
"""

import gc
import importlib
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from fastmhe._native.jit import FUNCTIONS, signature_of
from fastmhe._native.llvm import compile_ir, link

# Sums may be reordered and fused, but NaN must stay: it marks missing values and failures.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def build(entry: str) -> bytes:
    """Object code for the function with the dotted name `entry`, and all that it calls."""
    importlib.import_module(entry.rpartition(".")[0])
    for symbol in FUNCTIONS:
        # Numba loads each function that it compiles. Those copies never run, but must link.
        llvmlite.binding.add_symbol(symbol, 1)
    sources = []
    for symbol, function in FUNCTIONS.items():
        compiled = numba.cfunc(signature_of(function), **_OPTIONS)(function)
        sources.append(compiled.inspect_llvm().replace(compiled.native_name, symbol))
    # Nothing raises, so the optimiser drops the paths that would call back into Numba.
    return compile_ir(link(sources, entry))


if __name__ == "__main__":
    gc.disable()
    Path(sys.argv[2]).write_bytes(build(sys.argv[1]))
