"""The address of the compiled methods."""

import functools
from pathlib import Path

from fastmhe._native import cache
from fastmhe._native.llvm import Library

_ENTRY = "fastmhe._methods.entry.perform"


def cache_file() -> Path:
    package = Path(__file__).parents[1]
    folders = (package / "_methods", package / "_native")
    return cache.cache_file([package / "_qp.py", *(p for f in folders for p in f.glob("*.py"))])


@functools.cache
def library() -> Library:
    return Library(cache.object_code(_ENTRY, cache_file()))


def entry_address(loaded: Library) -> int:
    return loaded.address(_ENTRY)
