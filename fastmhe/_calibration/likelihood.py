"""The cost of a point over all logs: minus its log-likelihood and its log-prior."""

import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from fastmhe import _parallel
from fastmhe._calibration.bank import FilterBank, Outcome, Pass
from fastmhe._calibration.experiments import Experiment
from fastmhe._calibration.unknowns import Mask, Unknowns
from fastmhe._checks import Array
from fastmhe._formulation.specification import Specification
from fastmhe._progress import Progress

# A difference is a thousandth of a deviation, within these shares of the unknown's size.
_DIFFERENCE, _SHORTEST, _LONGEST = 1e-3, 1e-12, 1e-6
_FEWEST_FILTERS, _MOST_TASKS = 10, 32

Task = tuple[Experiment, Array | None]
_worker = threading.local()


def _run_all(bank: FilterBank, work: Pass, tasks: Sequence[Task]) -> list[Outcome]:
    bank.load(work)
    return [bank.run(*task) for task in tasks]


def _on_worker(key: str, spec: Specification, capacity: int, *arguments: Any) -> list[Outcome]:
    """Each thread keeps the bank of the last fit that it served."""
    if getattr(_worker, "key", None) != key:
        _worker.bank, _worker.key = FilterBank(spec, capacity), key
    return _run_all(_worker.bank, *arguments)


class Expansion(NamedTuple):
    """Of the cost, in the free unknowns. `information` is that of the logs alone."""

    cost: float
    gradient: Array
    information: Array
    precision: Array  # of the priors

    @property
    def curvature(self) -> Array:
        return self.information + np.diag(self.precision)


class Likelihood:
    def __init__(
        self,
        spec: Specification,
        unknowns: Unknowns,
        experiments: Sequence[Experiment],
        progress: Progress,
        executor: Executor | None = None,
    ) -> None:
        self.spec, self.unknowns, self.experiments = spec, unknowns, experiments
        self.progress, self.executor, self._key = progress, executor, uuid.uuid4().hex
        self.nodes: Sequence[Array | None] = [None] * len(experiments)
        self.determinant, self.passes = True, 0
        # Of each unknown if the others were known, at the last point that was taken.
        self.deviations = np.full(len(unknowns.start), np.inf)
        self._bank = FilterBank(spec, max(len(unknowns.start) + 1, _FEWEST_FILTERS))
        self._least = np.inf

    def outcomes(self, points: Array, wanted: Any) -> list[Outcome]:
        work = Pass(self.unknowns.settings(np.atleast_2d(points)), wanted, self.determinant)
        tasks, self.passes = list(zip(self.experiments, self.nodes, strict=True)), self.passes + 1
        self._show(0)
        if not self.executor:
            return _run_all(self._bank, work, tasks)
        size, shared = -(-len(tasks) // _MOST_TASKS), (self._key, self.spec, self._bank.capacity)
        calls = [(*shared, work, tasks[i : i + size]) for i in range(0, len(tasks), size)]
        parts = _parallel.starmap(self.executor, _on_worker, calls, self._show)
        return [outcome for part in parts for outcome in part]

    def costs(self, points: Array) -> Array:
        parts = np.array_split(points, -(-len(points) // self._bank.capacity))
        sums = [sum(each.cost for each in self.outcomes(part, "costs")) for part in parts]
        return np.concatenate(sums) + self.prior_cost(points)

    def cost(self, point: Array) -> float:
        return float(self.costs(point[None])[0])

    def prior_cost(self, points: Array) -> Any:
        own = self.unknowns.constants
        return (points - self.unknowns.start)[..., own] ** 2 @ (0.5 / self.unknowns.prior[own])

    def expand(self, point: Array, free: Mask) -> Expansion:
        """Its cost is infinite unless all of it is finite."""
        unknowns, sizes = self.unknowns, self.unknowns.sizes(point, self.deviations)
        steps = np.clip(_DIFFERENCE * self.deviations, _SHORTEST * sizes, _LONGEST * sizes)
        steps = np.where((point + steps > unknowns.upper) & ~unknowns.is_variance, -steps, steps)
        points = point + np.vstack([0 * steps, np.diag(steps)[free]])
        steps, outcomes = (point + steps - point)[free], self.outcomes(points, "differences")
        precision = 1 / unknowns.prior[free]
        with np.errstate(all="ignore"):
            gradient = sum(each.gradient for each in outcomes) / steps
            information = sum(each.information for each in outcomes) / steps / steps[:, None]
            gradient += precision * (point - unknowns.start)[free]
        cost = float(sum(each.cost[0] for each in outcomes) + self.prior_cost(point))
        is_finite = np.isfinite(gradient).all() and np.isfinite(information).all()
        return Expansion(cost if is_finite else np.inf, gradient, information, precision)

    def take(self, expansion: Expansion, free: Mask) -> None:
        """Notes a point that the search has moved to."""
        with np.errstate(divide="ignore"):
            self.deviations[free] = np.diag(expansion.curvature) ** -0.5
        self._least = expansion.cost

    def _show(self, done: int) -> None:
        cost = f", cost {self._least:,.3f}" if self._least < np.inf else ""
        self.progress.say(f"Fitting: pass {self.passes:,} over the logs{cost}")
