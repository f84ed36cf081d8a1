"""Writing a file so that nobody ever reads half of it."""

import os
import secrets
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

# Seconds. Windows replaces no file while a reader, a virus scanner or an indexer has it open.
_PAUSES = [0.01 * 2**i for i in range(8)] if sys.platform == "win32" else []


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    try:
        os.replace(source, target)
    except PermissionError as error:
        cause = "Another program has it open, or it is read-only" if _PAUSES else error.strerror
        raise PermissionError(error.errno, cause) from None


def write_atomically(path: Path, content: bytes) -> None:
    path = path.resolve()
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
