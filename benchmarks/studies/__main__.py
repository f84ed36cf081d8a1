"""Reproduce the papers' studies, and write their tables and figures."""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

from benchmarks.native import BUILD
from benchmarks.solvers.peer import lacking
from benchmarks.studies import STUDIES


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", help=f"any of {', '.join(STUDIES)} (default: all)")
    add("--trials", type=int, default=sys.maxsize, help="at most this many runs per table entry")
    add("--out", type=Path, default=BUILD / "studies", help="default: build/studies")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    if arguments.trials < 1:
        parser.error(f"--trials is {arguments.trials}: it must be at least 1")
    for package in ("matplotlib", "statsmodels"):
        if reason := lacking(package):
            parser.error(f"this command {reason}")
    return arguments


def main() -> None:
    arguments = parse()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # Each study counts its failed samples and prints the total.
    warnings.filterwarnings("ignore", ".*samples failed", RuntimeWarning)
    pages = []
    for name in arguments.studies or STUDIES:
        study = importlib.import_module(f"benchmarks.studies.{name}").run(arguments.trials)
        study.save_figures(arguments.out)
        pages.append(study.markdown())
        print(pages[-1], flush=True)
    (arguments.out / "results.md").write_text("\n".join(pages), encoding="utf-8")
    print(f"... results are in {arguments.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
