"""The file that save() writes: a NumPy .npz archive of plain arrays, read without pickle.

Every later release must open version 1. To change what is stored, raise `VERSION`, convert the
older content in `read`, and add a file of the new version to tests/saved/.
"""

import io
import json
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._estimators.design import Design, check_bounds
from fastmhe._estimators.snapshot import Snapshot
from fastmhe._files import write_atomically

FORMAT = "fastmhe state"
VERSION = 1
_BOUNDS = ("x_bounds", "w_bounds", "v_bounds")
_DAMAGE = (
    *(ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, IndexError),
    *(MemoryError, zipfile.BadZipFile, zlib.error),
)


def _identity(kind: str, design: Design) -> dict[str, Any]:
    """What must be the same for a saved state to mean the same. Tuning may differ."""
    homotopy, constraints = design.homotopy, design.constraints
    identity = {
        "estimator": kind,
        "model": [design.model._fingerprint, list(design.model.params.values())],
        "horizon": design.horizon,
        "estimate": [[name, p.drift > 0] for name, p in design.parameters.items()],
        "arrival": str(design.arrival).partition("(")[0],
        "v_loss": [type(loss).__name__ for loss in design.v_loss],
        "w_loss": [type(loss).__name__ for loss in design.w_loss],
        "constraints": constraints and constraints.function.fingerprint,
        "homotopy": homotopy and [f.fingerprint for f in homotopy.functions.values()],
    }
    return json.loads(json.dumps(identity))


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {path!r}.")
    return Path(path)


def write(path: Any, kind: str, design: Design, snapshot: Snapshot) -> None:
    header = {"format": FORMAT, "version": VERSION, "identity": _identity(kind, design)}
    arrays: dict[str, Any] = snapshot | {name: np.array(getattr(design, name)) for name in _BOUNDS}
    content = io.BytesIO()
    np.savez(content, header=np.array(json.dumps(header)), **arrays)
    write_atomically(_path(path), content.getvalue())


def damaged(path: Any, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a complete file from save() ({error}). The estimator is unchanged."
    )


def read(path: Any, kind: str, design: Design) -> tuple[Design, Snapshot]:
    """The saved state, and `design` with the bounds that held when it was saved."""
    content = _path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            snapshot = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        header = json.loads(str(snapshot.pop("header")))
        if header["format"] != FORMAT:
            raise ValueError("it is of another format")
        version, identity = checks.whole(header["version"], "version", 1, 10**9), header["identity"]
    except _DAMAGE as error:
        raise damaged(path, error) from None
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this fastmhe reads up to {VERSION}. "
            "Upgrade fastmhe."
        )
    for name, value in _identity(kind, design).items():
        if not isinstance(identity, dict) or identity.get(name) != value:
            raise ValueError(
                f"{path} was saved with a different {name}. "
                "Restore it into an estimator that is built the same way."
            )
    try:
        bounds = check_bounds(design.model, **{name: snapshot.pop(name) for name in _BOUNDS})
        return replace(design, **bounds, kept_rows=frozenset(snapshot["rows"].tolist())), snapshot
    except _DAMAGE as error:
        raise damaged(path, error) from None
