"""The compiled solver on disk.

A file is named after everything that went into it and begins with its own checksum, so a stale,
foreign or damaged one is simply not used.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import llvmlite

from fastmhe._codegen.llvm import host_cpu
from fastmhe._files import write_atomically

_CHECKSUM_BYTES = 32


def cache_directory() -> Path:
    if chosen := os.environ.get("FASTMHE_CACHE_DIR"):
        return Path(chosen)
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual)) / "fastmhe"


def cache_file(sources: Iterable[Path]) -> Path:
    checked = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
    key = hashlib.sha256(repr((host_cpu(), sys.platform, llvmlite.__version__, checked)).encode())
    for source in sorted(sources):
        key.update(source.read_bytes())
    return cache_directory() / f"solver-{key.hexdigest()[:32]}.bin"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_CHECKSUM_BYTES:]
    return code if content[:_CHECKSUM_BYTES] == _checksum(path, code) else None


def write(path: Path, code: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, _checksum(path, code) + code)
    except OSError as error:
        _say(
            f"cannot write to {path.parent} ({error.strerror}), so the next process will compile "
            "again. Set FASTMHE_CACHE_DIR to a writable folder."
        )


def _say(message: str) -> None:
    print(f"fastmhe: {message}", file=sys.stderr, flush=True)


def compile_package(package: str) -> bytes:
    """Compiles in another process, where Numba's own optimiser can be turned off."""
    _say("compiling the estimators for this CPU. This happens once, and takes about 20 seconds.")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    search_path = [str(Path(__file__).parents[2]), *map(str, sys.path)]
    environment.update(NUMBA_OPT="0", PYTHONPATH=os.pathsep.join(search_path))
    try:
        if Path(sys.executable).name.lower().startswith("python"):
            with tempfile.TemporaryDirectory() as folder:
                output = Path(folder, "code")
                command = [
                    sys.executable,
                    "-P",
                    "-m",
                    "fastmhe._codegen.build",
                    package,
                    str(output),
                ]
                subprocess.run(command, env=environment, check=True, capture_output=True)
                return output.read_bytes()
    except (OSError, subprocess.CalledProcessError):
        pass
    # An embedded interpreter cannot start another. A real error also shows itself here.
    from fastmhe._codegen.build import build

    return build(package)


def object_code(package: str, path: Path) -> bytes:
    code = read(path)
    if code is None:
        code = compile_package(package)
        write(path, code)
    return code
