"""A benchmark case: one problem, one log, and the answer that every solver should give.

Every solver sees the same windows. The arrival cost is the fixed one, whose mean is the solver's
own last estimate of the window's first state. Only full windows are timed: the other solvers
cannot grow a window, so they start from fastmhe's first full one.

Errors are in standard deviations of the estimate (per state, the median over the log), against
fastmhe run with a tolerance of 1e-10. That the other solvers converge to it is the check on it.
"""

import functools
from dataclasses import dataclass

import numpy as np

import fastmhe as fm
from fastmhe._problems import PROBLEMS, Problem, chain

# The first slides are solved but not timed: a solver's multipliers start cold.
SETTLING = 2


@functools.cache
def problem_named(name: str) -> Problem:
    """A problem of the collection, or `chainN` for any even N."""
    return PROBLEMS.get(name) or chain(int(name.removeprefix("chain")) // 2)


@functools.cache
def model_named(name: str):
    return problem_named(name).model()


def estimator(name: str, **options):
    return fm.MHE(model_named(name), **{**problem_named(name).settings, **options})


@dataclass(frozen=True, eq=False)
class Case:
    """`start` holds the states of the first full window, `reference` an estimate per slide."""

    name: str
    horizon: int
    seed: int
    Y: np.ndarray
    U: np.ndarray
    start: np.ndarray
    reference: np.ndarray
    deviation: np.ndarray

    @property
    def problem(self) -> Problem:
        return problem_named(self.name)

    @property
    def slides(self) -> int:
        return len(self.reference)

    def rows(self) -> list[tuple]:
        """The arguments of `step` at each sample."""
        return [(y, u if u.size else None) for y, u in zip(self.Y, self.U, strict=True)]

    def errors(self, estimates: np.ndarray, against: np.ndarray | None = None) -> np.ndarray:
        """The largest error over the states at each timed slide."""
        against = self.reference if against is None else against
        scaled = np.abs(estimates - against[: len(estimates)]) / self.deviation
        return np.nan_to_num(scaled, nan=np.inf).max(axis=1)[SETTLING:]


@functools.cache
def make_case(name: str, seed: int = 0, horizon: int | None = None, timed: int | None = None):
    """`timed` is the most slides to time. By default the log has the problem's own length."""
    problem = problem_named(name)
    own_horizon = problem.settings["horizon"]
    horizon = horizon or own_horizon
    slides = min(problem.samples - own_horizon - 1, SETTLING + (timed or problem.samples))
    _, Y, U = problem.simulate(seed, horizon + 1 + slides)
    tight = estimator(name, horizon=horizon, arrival="fixed", tol=1e-10, max_iter=1000)
    start, later = None, []
    for k, y in enumerate(Y):
        estimate = tight.step(y, None if U is None else U[k])
        if k == horizon:
            start = np.array(estimate.trajectory)
        elif k > horizon:
            if not estimate.ok:
                raise RuntimeError(f"No reference for {name}: sample {k} is {estimate.status}.")
            later.append(estimate)
    return Case(
        name=name,
        horizon=horizon,
        seed=seed,
        Y=Y,
        U=np.zeros((len(Y), 0)) if U is None else U,
        start=start,
        reference=np.array([estimate.x for estimate in later]),
        deviation=np.sqrt(np.median([np.diag(estimate.P) for estimate in later], axis=0)),
    )
