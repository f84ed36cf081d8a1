"""fastmhe with its default settings.

The time is the whole Python call, with the freeing of the last result and the clock's own cost.
"""

from time import perf_counter

from benchmarks.cases import Case, estimator
from benchmarks.timing import Pass


class Ours:
    """`feedback` times `update` alone instead of `step`. The options are those of `MHE`."""

    name = "fastmhe"

    def __init__(self, case: Case, feedback: bool = False, **options):
        self.case, self.feedback = case, feedback
        self.mhe = estimator(case.name, horizon=case.horizon, **{"arrival": "fixed", **options})

    def fill(self):
        """Start again, and return the estimate of the first full window."""
        self.mhe.reset()
        for y, u in self.case.rows()[: self.case.horizon + 1]:
            estimate = self.mhe.step(y, u)
        return estimate

    def run(self, slides: int | None = None) -> Pass:
        self.fill()
        call = self.mhe.update if self.feedback else self.mhe.step
        rows = []
        for y, u in self.case.rows()[self.case.horizon + 1 :][:slides]:
            start = perf_counter()
            estimate = call(y, u)
            seconds = perf_counter() - start
            if self.feedback:
                self.mhe.predict(u)
            rows.append((estimate.x, seconds, estimate.iterations, estimate.ok))
        return Pass.of(rows)
