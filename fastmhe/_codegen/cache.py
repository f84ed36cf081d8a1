"""The compiled solver on disk.

A file is named after everything that went into it and begins with its own checksum, so a stale,
foreign or damaged one is simply not used.
"""

import hashlib
import importlib.util
import marshal
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite

from fastmhe._codegen.llvm import host_cpu
from fastmhe._files import write_atomically

_CHECKSUM_BYTES = 32
_NOT_KEPT = "so the next process will compile again. Set FASTMHE_CACHE_DIR to a writable folder."


def cache_directory() -> Path | None:
    """None without a home folder. The working folder is no place to load machine code from."""
    if chosen := os.environ.get("FASTMHE_CACHE_DIR"):
        return Path(os.path.expanduser(chosen))
    by_system = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "")}
    usual = by_system.get(sys.platform, "~/.cache")
    folders = map(os.path.expanduser, (os.environ.get("XDG_CACHE_HOME", ""), usual))
    return next((Path(folder, "fastmhe") for folder in folders if os.path.isabs(folder)), None)


def cache_file(sources: Iterable[Path | bytes]) -> Path | None:
    checked = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
    key = hashlib.sha256(repr((host_cpu(), sys.platform, llvmlite.__version__, checked)).encode())
    for source in sources:
        key.update(source.read_bytes() if isinstance(source, Path) else source)
    folder = cache_directory()
    return folder and folder / f"solver-{key.hexdigest()[:32]}.bin"


def sources(package: str) -> Iterator[Path | bytes]:
    """The package's source files, or its bytecode in an application that was frozen without."""
    folders = importlib.import_module(package).__path__
    if files := sorted(path for folder in folders for path in Path(folder).rglob("*.py")):
        yield from files
        return
    for name in sorted(module.name for module in pkgutil.walk_packages(folders, f"{package}.")):
        spec: Any = importlib.util.find_spec(name)
        # Later versions of the format depend on reference counts.
        yield marshal.dumps(spec.loader.get_code(name), 2)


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
        _say(f"cannot write to {path.parent} ({error.strerror}), {_NOT_KEPT}")


def _say(message: str) -> None:
    with suppress(OSError, ValueError):  # a service's standard error may be closed or full
        print(f"fastmhe: {message}", file=sys.stderr, flush=True)


def _can_start_python() -> bool:
    """In a frozen or embedded Python, sys.executable is the application, or nothing."""
    is_python = re.fullmatch(r"python[\d.]*[dtw]?(\.exe)?", Path(sys.executable or "").name.lower())
    return bool(is_python) and not getattr(sys, "frozen", False)


def _compile_in_another_process(package: str) -> bytes:
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    search_path = [str(Path(__file__).parents[2]), *map(str, sys.path)]
    environment.update(NUMBA_OPT="0", PYTHONPATH=os.pathsep.join(search_path))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "code")
        command = [sys.executable, "-P", "-m", "fastmhe._codegen.build", package, str(output)]
        subprocess.run(command, env=environment, check=True, input=b"", capture_output=True)
        return output.read_bytes()


def compile_package(package: str) -> bytes:
    """In another process if possible, where Numba's own optimiser can be turned off."""
    _say("compiling the estimators for this CPU. This happens once, and takes about 20 seconds.")
    if _can_start_python():
        with suppress(OSError, subprocess.CalledProcessError):
            return _compile_in_another_process(package)
    # This needs no folder and no other process. A real error also shows itself here.
    from fastmhe._codegen.build import build

    return build(package)


def object_code(package: str, path: Path | None) -> bytes:
    code = read(path) if path else None
    if code is None:
        code = compile_package(package)
        if path:
            write(path, code)
        else:
            _say(f"there is no home folder, {_NOT_KEPT}")
    return code
