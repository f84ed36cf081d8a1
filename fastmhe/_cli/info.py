"""Show the versions, the kernel set and the cache."""

import argparse
import platform
from importlib import metadata

from fastmhe import __version__
from fastmhe._codegen import cache
from fastmhe._codegen.llvm import host_cpu
from fastmhe._ext.cpu import kernel_sets
from fastmhe._solver import loader, qp

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "pandas", "matplotlib", "control", "casadi")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "not installed"


def execute(options: argparse.Namespace) -> int:
    path = loader.cache_file()
    code = cache.read(path) if path else None
    state = "not compiled yet" if code is None else f"{len(code) // 1024} KiB"
    facts = {
        "fastmhe": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{library: _version(library) for library in _LIBRARIES},
        "cpu": host_cpu()[0],
        "kernels": f"{qp.KERNEL_SET} (this CPU runs {', '.join(kernel_sets())})",
        "cache": f"{path} ({state})" if path else "none: set FASTMHE_CACHE_DIR",
    }
    for name, fact in facts.items():
        print(f"{name:<12}{fact}")
    return 0
