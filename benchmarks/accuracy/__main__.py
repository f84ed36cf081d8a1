"""Set fastmhe beside the EKF, filterpy's UKF and a particle filter, and print the tables."""

import argparse
import sys
import warnings

import numpy as np

from benchmarks.accuracy.methods import methods_for
from benchmarks.accuracy.plant import Plant
from benchmarks.accuracy.plants import PLANTS
from benchmarks.accuracy.scores import Score, measure, score
from benchmarks.report import environment, figure, table
from benchmarks.solvers.peer import lacking

COLUMNS = ("MHE", "restarts", "mean", "EKF", "UKF", "particles")
STARTS = ("good", "bad")
Scores = dict[str, dict[str, Score]]


def compare(plant: Plant, trials: int) -> Scores:
    """By start and method."""
    found, reference, methods = {}, None, methods_for(plant)
    for start in STARTS:
        logs, found[start] = [plant.trial(seed, start == "bad") for seed in range(trials)], {}
        for name, variants in methods.items():
            runs = [[measure(plant, log, method(log)) for log in logs] for method in variants]
            reference = reference or runs[0]
            scores = [score(each, reference) for each in runs]
            found[start][name] = min(scores, key=lambda each: (each.lost, each.error))
    unit = found["good"]["MHE"].error
    for row in found.values():
        row |= {name: each._replace(error=each.error / unit) for name, each in row.items()}
    return found


def short(value: float, digits: int) -> str:
    return ">999" if value > 999 else f"{value:.{digits if value < 10 else 0}f}"


def cell(found: Score | None) -> str:
    if found is None:
        return ""
    lost = f", **{found.lost:.0%} lost**" if found.lost else ""
    return f"{short(found.error, 2)} ({short(found.nees, 1)}){lost}"


def summary(results: dict[str, Scores], start: str) -> list[list]:
    """A method that does not apply is replaced by the column before it, or left out."""
    rows = [scores[start] for scores in results.values()]
    columns = [[row.get(name) for row in rows] for name in COLUMNS]
    columns[2] = [own or other for own, other in zip(columns[2], columns[1], strict=True)]
    lost = [f"{np.mean([s.lost for s in column if s]):.0%}" for column in columns if any(column)]
    return [["runs lost", *lost]]


def pages(results: dict[str, Scores]) -> list[str]:
    blocks = []
    for start in STARTS:
        rows = [[name, *(cell(r[start].get(c)) for c in COLUMNS)] for name, r in results.items()]
        blocks.append(table([f"{start} start", *COLUMNS], rows + summary(results, start)))
    rows = [
        [name, *(figure(r["good"][c].microseconds) if c in r["good"] else "" for c in COLUMNS)]
        for name, r in results.items()
    ]
    blocks.append(table(["µs per sample", *COLUMNS], rows))
    for name, scores in results.items():
        if "homotopy" in scores["good"]:
            rivals = ("MHE", "restarts", "homotopy")
            rows = [
                [start, *(f"{cell(row[c])}, {figure(row[c].microseconds)} µs" for c in rivals)]
                for start, row in scores.items()
            ]
            blocks.append(table([name, *rivals], rows))
    failed = [
        f"{found.failed} ({name}, {start} start, {method})"
        for name, scores in results.items()
        for start, row in scores.items()
        for method, found in row.items()
        if found.failed
    ]
    return [*blocks, f"Failed samples, restarts aside: {', '.join(failed) or 'none'}."]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("plants", nargs="*", help=f"any of {', '.join(PLANTS)} (default: all)")
    parser.add_argument("--trials", type=int, default=20, help="runs from each start")
    options = parser.parse_args()
    if unknown := [name for name in options.plants if name not in PLANTS]:
        parser.error(f"there is no plant {unknown[0]!r}: choose from {', '.join(PLANTS)}")
    if options.trials < 1:
        parser.error("--trials must be at least 1")
    if reason := lacking("filterpy"):
        parser.error(f"this command {reason}")
    warnings.simplefilter("ignore", RuntimeWarning)  # failures are counted instead
    results = {}
    for name in options.plants or PLANTS:
        print(f"... {name}", file=sys.stderr, flush=True)
        results[name] = compare(PLANTS[name](), options.trials)
    print(*pages(results), table(["", ""], environment().items()), sep="\n\n")


if __name__ == "__main__":
    main()
