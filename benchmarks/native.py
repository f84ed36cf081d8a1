"""Compile C into shared libraries, once: they are kept under build/ by a hash of their source."""

import contextlib
import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
BUILD = CHECKOUT / "build"
CACHE = BUILD / "benchmarks" / "compiled"
# The peers' model code is built for this very CPU, as fastmhe's is.
OPTIMISED = ("-O3", "-march=native", "-fno-math-errno")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def compile_library(source: str, flags: tuple[str, ...] = OPTIMISED) -> Path:
    digest = hashlib.sha256(repr((source, flags, processor())).encode()).hexdigest()
    library = CACHE / f"{digest[:20]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            code, built = Path(folder, "code.c"), Path(folder, "code.so")
            code.write_text(source)
            compiler = os.environ.get("CC", "cc")
            subprocess.run(
                [compiler, "-shared", "-fPIC", code, "-o", built, *flags, "-lm"], check=True
            )
            built.replace(library)
    return library


def bind(library: ctypes.CDLL, name: str, result=None):
    """A C function that takes text, whole numbers, NumPy arrays and ctypes values as they are."""
    function = library[name]
    function.restype = result

    def convert(value):
        if isinstance(value, str):
            return value.encode()
        return value.ctypes if hasattr(value, "ctypes") else value

    return lambda *arguments: function(*map(convert, arguments))


class Handle(ctypes.c_void_p):
    """A pointer that stays one when a C function returns it. A plain c_void_p becomes an int."""


@contextlib.contextmanager
def silenced():
    """Discard what C code prints to standard output."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
