"""The addresses of the compiled solver's exported functions."""

import functools
import sys
from pathlib import Path

from fastmhe._codegen import cache
from fastmhe._codegen.llvm import Library

_PACKAGE = "fastmhe._solver"


def cache_file() -> Path | None:
    packages = (_PACKAGE, "fastmhe._schema", "fastmhe._codegen")
    return cache.cache_file(source for package in packages for source in cache.sources(package))


@functools.cache
def library() -> Library:
    return Library(cache.object_code(_PACKAGE, cache_file()))


@functools.lru_cache(maxsize=64)
def _address(loaded: Library, name: str) -> int:
    address = loaded.address(f"{_PACKAGE}.{name}")
    if not address and getattr(sys, "frozen", False):
        raise ImportError(
            f"This application was frozen without the module of {_PACKAGE}.{name}. Include all of "
            "fastmhe's modules, as PyInstaller does with --collect-submodules fastmhe."
        )
    if not address:
        raise KeyError(name)
    return address


class Exports:
    """Addresses by dotted names within this package. They are valid while this object lives."""

    def __init__(self) -> None:
        self._library = library()
        self.looked_up: dict[int, str] = {}  # full names, by address

    def __getitem__(self, name: str) -> int:
        address = _address(self._library, name)
        self.looked_up[address] = f"{_PACKAGE}.{name}"
        return address
