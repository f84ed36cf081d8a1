"""What a study collects: tables, figures, and a count of the samples that failed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.report import table

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
LEGEND = {"fontsize": "small", "frameon": False}
TRUTH = {"color": "black", "linewidth": 1, "linestyle": "--", "label": "truth", "zorder": 3}


class Study:
    def __init__(self, title: str, most_trials: int):
        self.title, self.most_trials = title, most_trials
        self.blocks, self.figures, self.failed, self.samples = [], {}, Counter(), 0

    def seeds(self, count: int) -> range:
        return range(min(count, self.most_trials))

    def follow(self, estimator, Y, U=None):
        """The estimator's history on a log, from a fresh start."""
        estimator.reset()
        history = estimator.run(Y, U)
        self.samples += len(history)
        kind = type(estimator).__name__
        self.failed.update(f"{kind} {status.name}" for status in history.status[~history.ok])
        return history

    def errors(self, estimator, logs) -> np.ndarray:
        """Estimate minus truth, by log, sample and state. A log is (X, Y, U)."""
        return np.array([self.follow(estimator, Y, U).x - X for X, Y, U in logs])

    def table(self, caption: str, header: Sequence[str], rows: Iterable[Sequence]) -> None:
        self.blocks += [f"### {caption}", table(header, rows)]

    def panels(self, name: str, titles: Sequence[str], columns: int = 3, xlabel="sample") -> list:
        from matplotlib.figure import Figure

        columns = min(columns, len(titles))
        rows = -(-len(titles) // columns)
        figure = self.figures[name] = Figure(figsize=(10, 2.9 * rows), layout="constrained")
        panels = []
        for place, title in enumerate(titles, start=1):
            panels.append(figure.add_subplot(rows, columns, place, xlabel=xlabel))
            panels[-1].set_title(title, fontsize="medium")
            panels[-1].set_prop_cycle(color=COLOURS)
            panels[-1].spines[["top", "right"]].set_visible(False)
        return panels

    def save_figures(self, folder: Path) -> None:
        from PIL import Image

        for name, figure in self.figures.items():
            path = folder / f"study-{name}.png"
            figure.savefig(path, dpi=85)
            # A palette makes the file a third of the size.
            with Image.open(path) as picture:
                small = picture.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
            small.save(path, optimize=True)

    def markdown(self) -> str:
        pictures = [f"![{name}](study-{name}.png)" for name in self.figures]
        failed = ", ".join(f"{count:,} {kind}" for kind, count in self.failed.items()) or "none"
        tally = f"Failed samples among {self.samples:,}: {failed}."
        return "\n\n".join([f"## {self.title}", *self.blocks, *pictures, tally]) + "\n"


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
