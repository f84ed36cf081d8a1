"""The address of the compiled methods."""

import functools
from pathlib import Path

from fastmhe._codegen import cache
from fastmhe._codegen.llvm import Library

_ENTRY = "fastmhe._solver.entry.perform"


def cache_file() -> Path:
    package = Path(__file__).parents[1]
    folders = (package / "_solver", package / "_codegen")
    return cache.cache_file([package / "_qp.py", *(p for f in folders for p in f.glob("*.py"))])


@functools.cache
def library() -> Library:
    return Library(cache.object_code(_ENTRY, cache_file()))


def entry_address(loaded: Library) -> int:
    return loaded.address(_ENTRY)
