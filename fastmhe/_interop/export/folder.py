"""An estimator as a folder of C."""

import os
import re
from pathlib import Path

from fastmhe._calibration.experiments import Log
from fastmhe._estimators.base import BaseEstimator
from fastmhe._files import write_atomically
from fastmhe._interop.export.origin import Origin, check_name
from fastmhe._interop.export.replay import invented_log, self_test
from fastmhe._interop.export.text import filled
from fastmhe._io import logs

# Each file's heading, with the version. A user's own notes may well hold the bare words.
_HEADING = re.compile(rb"(.*\n){0,2}.*, exported by fastmhe \d")


def export_c(
    estimator: BaseEstimator,
    folder: str | os.PathLike[str],
    *,
    name: str = "estimator",
    log: Log | None = None,
) -> None:
    """Writes an estimator as a C99 library, which needs neither Python nor a heap.

    It starts from x0 and P0, with the parameters and bounds that the estimator has now.

    Args:
        estimator: Any with a traced model and a finite horizon. It stays as it was.
        folder: Made if need be. An earlier export there is replaced, and other files are kept.
        name: Begins the names of the files, the functions and the macros.
        log: What the self-test replays. By default, the estimator's own predictions with noise.

    Example:
        >>> kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=1, R=1, x0=0, P0=1)
        >>> fm.export_c(kf, "level", name="level")
        >>> "level_update" in open("level/level.h").read()
        True
    """
    from fastmhe._interop.export.library import library  # the translator would slow every import

    origin, name, folder = Origin.of(estimator), check_name(name), Path(folder)
    replayed = _checked(origin, log)
    written = library(origin.memory(), name, origin.kind)
    files = written.files | {
        "CMakeLists.txt": filled("CMakeLists.txt", **written.facts),
        "README.md": filled("README.md", **written.facts, samples=len(replayed.Y)),
        "test/self_test.c": self_test(origin.memory(), replayed, written.facts),
    }
    for path in map(folder.joinpath, files):
        if path.exists() and not _HEADING.match(path.read_bytes()):
            raise FileExistsError(
                f"{path} is not from an export, and would be lost. Choose another folder."
            )
    (folder / "test").mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        write_atomically(folder / file, text.encode("ascii"))


def _checked(origin: Origin, log: Log | None) -> logs.CheckedLog:
    model = origin.spec.model
    if log is None:
        return invented_log(origin.memory(), origin.known[: model.nu])
    if not isinstance(log, Log):
        raise TypeError(f"log must be a fastmhe Log, such as Log(Y, U), not {type(log).__name__}.")
    if log.x0 is not None or log.P0 is not None:
        raise ValueError("The self-test starts from the estimator's x0 and P0. Give log neither.")
    checked = logs.check_log(model, log.Y, log.U, log.t)
    if not len(checked.Y):
        raise ValueError("log has no rows, so the self-test would test nothing.")
    return checked
