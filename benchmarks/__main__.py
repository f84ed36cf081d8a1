"""Run the benchmark, and write results.md, results.json and results.png."""

import argparse
import importlib
import os
import shlex
import sys
from pathlib import Path

# Every solver gets one core. BLAS reads this when it is loaded, so it precedes the imports.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from benchmarks import report, tuning  # noqa: E402
from benchmarks.native import BUILD  # noqa: E402
from benchmarks.options import PEERS, Options, progress  # noqa: E402
from benchmarks.sections import SECTIONS  # noqa: E402
from benchmarks.solvers.peer import lacking  # noqa: E402
from fastmhe._problems import PROBLEMS  # noqa: E402


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="default: all")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="no names: fastmhe alone")
    add("--quick", action="store_true", help="short logs and sweeps, fewer rounds, no memory")
    add("--rounds", type=int, help="turns that each solver takes (default: 7, or 2 if quick)")
    add("--seed", type=int, default=0, help="of the simulated logs")
    add("--no-memory", action="store_true", help="skip the memory figures of the solvers")
    add("--retune", action="store_true", help="forget the other solvers' stored settings")
    add("--baseline", type=Path, help="another built checkout, for the section tables")
    add("--out", type=Path, default=BUILD / "benchmarks", help="default: build/benchmarks")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error(f"--rounds is {arguments.rounds}: it must be at least 1")
    if reason := lacking("matplotlib"):
        parser.error(f"the chart {reason}")
    return arguments


def main() -> None:
    arguments = parse()
    absent = {name: reason for name in arguments.peers if (reason := PEERS[name].missing())}
    for name, reason in absent.items():
        progress(f"leaving out {name}: {reason}")
    if arguments.retune:
        tuning.STORE.unlink(missing_ok=True)
    options = Options(
        problems=tuple(arguments.problems),
        peers=tuple(name for name in arguments.peers if name not in absent),
        rounds=arguments.rounds or (2 if arguments.quick else 7),
        seed=arguments.seed,
        quick=arguments.quick,
        memory=not (arguments.quick or arguments.no_memory),
        baseline=arguments.baseline,
    )
    command, results = shlex.join(["python", "-m", "benchmarks", *sys.argv[1:]]), {}
    for name in arguments.sections or SECTIONS:
        progress(f"section {name}")
        results[name] = importlib.import_module(f"benchmarks.sections.{name}").run(options)
        print(results[name].markdown(), flush=True)
        report.write(results, command, arguments.out)
    progress(f"results are in {arguments.out}")


if __name__ == "__main__":
    main()
