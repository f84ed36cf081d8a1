"""An estimator as an FMI co-simulation unit."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path

from fastmhe._estimators.base import BaseEstimator
from fastmhe._files import write_atomically
from fastmhe._interop.export.origin import Origin
from fastmhe._interop.export.text import filled, identifiers_for
from fastmhe._model.c_functions import literal

_BINARIES = {"win32": "win64/{}.dll", "darwin": "darwin64/{}.dylib"}


def export_fmu(estimator: BaseEstimator, path: str | os.PathLike[str]) -> None:
    """Writes an estimator as an FMI 2.0 co-simulation unit, from the C of `export_c`.

    The unit holds its sources, and a binary for this system if there is a C compiler.

    Args:
        estimator: As for `export_c`.
        path: The file, which ends in .fmu. One that exists is replaced.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> fm.export_fmu(kf, "level.fmu")
    """
    # The translator and XML would slow every import.
    from fastmhe._interop.export.description import model_description
    from fastmhe._interop.export.library import library

    origin, path = Origin.of(estimator), Path(path)
    if path.suffix.lower() != ".fmu":
        raise ValueError(f"path is {path}, but other programs know a unit by the ending .fmu.")
    name = f"fmu_{identifiers_for([path.stem])[0].lower()}"
    written = library(origin.memory(), name, origin.kind)
    model = origin.spec.model
    content = repr((written.files, model.states, model.inputs, model.outputs, list(model._values)))
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii(content))}}}"
    x0 = ", ".join(map(literal, origin.x0))
    sources = written.files | {f"{name}_fmi.c": filled("fmi.c", **written.facts, guid=guid, x0=x0)}
    units = [file for file in sources if file.endswith(".c")]
    members = {"modelDescription.xml": model_description(origin, name, guid, units)}
    members |= {f"sources/{file}": text.encode("ascii") for file, text in sources.items()}
    if binary := _compiled(sources, units):
        members[f"binaries/{_BINARIES.get(sys.platform, 'linux64/{}.so').format(name)}"] = binary
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as unit:
        for member, data in members.items():
            unit.writestr(zipfile.ZipInfo(member), data, zipfile.ZIP_DEFLATED)
    write_atomically(path, archive.getvalue())


def _compiled(sources: dict[str, str], units: list[str]) -> bytes | None:
    found = next(filter(None, map(shutil.which, ("cc", "clang", "gcc"))), "cc")
    compiler = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix") or [found]
    flags = [] if sys.platform == "win32" else ["-fPIC", "-fvisibility=hidden", "-lm"]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "ascii")
        command = [*compiler, "-O2", "-shared", "-o", "unit.bin", *units, *flags]
        try:
            subprocess.run(command, cwd=folder, check=True, input=b"", capture_output=True)
            return Path(folder, "unit.bin").read_bytes()
        except subprocess.CalledProcessError as error:
            cause = f"failed: {error.stderr.decode(errors='replace')[-500:].strip()}"
        except OSError as error:
            cause = f"cannot be used ({error.strerror})"
    warnings.warn(
        f"The unit has sources but no binary, since the C compiler {compiler[0]!r} {cause}. Set CC "
        "to GCC or Clang, or have the importing program compile it.",
        RuntimeWarning,
        stacklevel=3,
    )
    return None
