"""The addresses of the compiled solver's exported functions."""

import functools
from pathlib import Path

from fastmhe._codegen import cache
from fastmhe._codegen.llvm import Library

_PACKAGE = "fastmhe._solver"


def cache_file() -> Path:
    folders = (Path(__file__).parents[1] / name for name in ("_solver", "_schema", "_codegen"))
    return cache.cache_file(path for folder in folders for path in folder.rglob("*.py"))


@functools.cache
def library() -> Library:
    return Library(cache.object_code(_PACKAGE, cache_file()))


@functools.lru_cache(maxsize=64)
def _address(loaded: Library, name: str) -> int:
    address = loaded.address(f"{_PACKAGE}.{name}")
    if not address:
        raise KeyError(name)
    return address


class Exports:
    """Addresses by dotted names within this package. They are valid while this object lives."""

    def __init__(self) -> None:
        self._library = library()

    def __getitem__(self, name: str) -> int:
        return _address(self._library, name)
