"""The file that save() writes: a NumPy .npz archive of plain arrays, read without pickle.

It holds a JSON header, the arrays of `snapshot.py`, the probes of `identity.py`, and any bounds
that set_bounds has changed.

Every release opens every earlier version. To change what is stored, raise `VERSION`, convert the
older content in `migration.py`, and add a file of the new version to tests/saved/.
"""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastmhe import _checks as checks
from fastmhe._estimators import identity
from fastmhe._estimators.memory import Memory
from fastmhe._estimators.migration import migrate
from fastmhe._estimators.snapshot import Snapshot, with_room
from fastmhe._files import write_atomically
from fastmhe._formulation.specification import Specification, check_bounds

FORMAT = "fastmhe state"
VERSION = 2
_DAMAGE = (
    *(ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, IndexError),
    *(MemoryError, zipfile.BadZipFile, zlib.error),
)


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {path!r}.")
    return Path(path)


def write(path: Any, kind: str, memory: Memory, snapshot: Snapshot) -> None:
    spec, probes = memory.spec, identity.choose_probes(memory)
    header = {"format": FORMAT, "version": VERSION, "structure": identity.structure(kind, spec)}
    arrays: dict[str, Any] = snapshot | probes
    arrays |= {f"probed_{key}": values for _, key, values in identity.behaviour(spec, probes)}
    arrays |= {name: np.array(getattr(spec, name)) for name in spec.replaced_bounds}
    content = io.BytesIO()
    np.savez(content, header=np.array(json.dumps(header)), **arrays)
    write_atomically(_path(path), content.getvalue())


def damaged(path: Any, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a complete file from save() ({error}). The estimator is unchanged."
    )


def _differences(kind: str, spec: Specification, structure: Any, saved: Snapshot) -> Iterator[str]:
    for argument, value in identity.structure(kind, spec).items():
        if structure.get(argument) != value:
            yield argument
    for argument, key, values in identity.behaviour(spec, saved):
        probed = saved.get(f"probed_{key}")
        if (
            probed is None
            or probed.shape != values.shape
            or not identity.agree(spec, probed, values)
        ):
            yield argument


def read(path: Any, kind: str, spec: Specification) -> tuple[Specification, Snapshot]:
    """The saved state, and `spec` with the changes that set_bounds had made."""
    content = _path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            saved = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        header = json.loads(str(saved.pop("header")))
        if header["format"] != FORMAT:
            raise ValueError("it is of another format")
        version = checks.whole(header["version"], "version", 1, 10**9)
        if version > VERSION:
            refusal = (
                f"has format version {version}, and this fastmhe reads up to {VERSION}. "
                "Upgrade fastmhe."
            )
        elif argument := next(_differences(kind, spec, header["structure"], saved), None):
            refusal = (
                f"was saved with a different {argument}. "
                "Restore it into an estimator that is built the same way."
            )
        else:
            saved = migrate(saved, version, header["structure"]["arrival"])
            return with_room(_with_saved_bounds(spec, saved), saved), saved
    except _DAMAGE as error:
        raise damaged(path, error) from None
    raise ValueError(f"{path} {refusal}")


def _with_saved_bounds(spec: Specification, saved: Snapshot) -> Specification:
    changes = {name: saved[name] for name in ("x_bounds", "w_bounds", "v_bounds") if name in saved}
    kept_rows = frozenset(saved["bounded"].tolist())
    return spec.as_constructed().with_bounds(check_bounds(spec.model, **changes), kept_rows)
