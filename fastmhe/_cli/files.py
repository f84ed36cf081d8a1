"""The logs that a command reads, and the files that it writes."""

import argparse
import io
import os
from pathlib import Path
from typing import Any

from fastmhe._files import write_atomically
from fastmhe._interop import log_files
from fastmhe._io import plot


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the log").add_argument
    add("--outputs", nargs="+", metavar="COLUMN", help="measurements, in the model's order")
    add("--inputs", nargs="+", metavar="COLUMN", help="inputs, in the model's order")
    add("--time", metavar="COLUMN", help="the time column, if its name is not a usual one")
    add("--no-time", dest="time", action="store_const", const=False, help="ignore any time column")
    add("--encoding", help="such as cp1251, for names that are neither Unicode nor Western")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M:%%S'")
    add("--hold-inputs", action="store_true", help="an empty input cell keeps the last value")


def reading(options: argparse.Namespace) -> log_files.Options:
    return log_files.Options(*(getattr(options, name) for name in log_files.Options._fields))


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_destinations(options: argparse.Namespace, sources: list[tuple[str, Path | None]]) -> None:
    """Before the work, so that none is lost to a typing error."""
    taken = [(role, path) for role, path in sources if path]
    for option, path in {"--output": options.output, "--plot": options.plot}.items():
        if path is None:
            continue
        for role, other in taken:
            if _same_file(path, other):
                raise ValueError(f"{option} would overwrite {role}, {other}. Choose another name.")
        if path.exists() and not path.is_file():
            raise ValueError(f"{option} is {path}, which is not a regular file. Name a file.")
        folder = path.resolve().parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"{option} is {path}, but {folder} is not a writable folder.")
        taken.append(("the estimates" if "smooth" in options else "the values", path))
    if options.plot:
        plot.check_format(options.plot.suffix)


def save_figure(figure: Any, path: Path) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:], dpi=120)
    write_atomically(path, image.getvalue())
