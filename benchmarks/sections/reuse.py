"""What the reuse of factorizations saves in the homotopy, the arrival update and model mixing.

The baseline keeps the same warm starts and stopping rules. It differs only in this:
- Homotopy: every intermediate stage is factored, instead of predicted with the last factor.
- Smoothing arrival cost: its gradient gets a factorization of its own, even with nothing active.
- Multiple models: the model step is factored over the whole window, instead of summed up with
  one factor of G Q G' that never changes.
"""

from functools import partial

import numpy as np

import fastmhe as fm
from benchmarks.cases import estimator, problem_named
from benchmarks.options import Options
from benchmarks.report import Result, table
from benchmarks.sections.papers import per_sample, seeds
from benchmarks.studies import mixing
from benchmarks.studies.homotopy import COSINE_METHODS
from fastmhe._problems.small import COSINE_BAD_START


def chain_stand_in(x, u, p, y):
    """The chain's linear part: the slope of its rates at rest."""
    rates, step = problem_named("chain12").f, 1e-6
    slope = np.transpose([rates(step * unit, [0.0], p) for unit in np.eye(len(x))]) / step
    return slope.round(6) @ x + np.array(rates(np.zeros(len(x)), [1.0], p)) * u[0]


def cases():
    """A name, a way to build the estimator, and a way to simulate a log from a seed."""

    def on(name, **settings):
        return partial(estimator, name, **settings), problem_named(name).simulate

    for name in ("Algorithm 1", "Algorithm 2"):
        settings = {"x0": COSINE_BAD_START, "arrival": "fixed", "homotopy": COSINE_METHODS[name]}
        yield f"{name}, cosine", *on("cosine", **settings)
    homotopy = fm.Homotopy(chain_stand_in)
    yield "Algorithm 1, chain12", *on("chain12", arrival="fixed", w_bounds=None, homotopy=homotopy)
    for name in ("reactor", "cart"):
        yield f"smoothing arrival cost, {name}", *on(name)
    yield "smoothing arrival cost, chain12 without bounds", *on("chain12", w_bounds=None)
    yield (
        "multiple models",
        partial(mixing.known_estimator, arrival="fixed"),
        mixing.known_log,
    )


def run(options: Options) -> Result:
    data, rows = {}, []
    for name, build, simulate in cases():
        estimators = {"baseline": build(), "reuse": build()}
        est = estimators["baseline"]._memory.est
        est.solver.sqp.reuse = est.arrival.reuse = False
        logs = [simulate(seed) for seed in seeds(options)[:3]]
        data[name] = per_sample(estimators, logs, options.rounds)
        baseline, reuse = data[name].values()
        pairs = (found[key] for key in ("factorizations", "mean") for found in (baseline, reuse))
        rows.append([name, *pairs, f"{1 - reuse['mean'] / baseline['mean']:.0%}"])
    header = [f"{unit} {way}" for unit in ("factorizations", "µs") for way in ("without", "with")]
    note = (
        "Means per sample. The dead-zone and forgetting arrival costs have no row: they update the "
        "factor of P by rank one, and never factor anything."
    )
    return Result("Reuse of factorizations", [table(["", *header, "time saved"], rows), note], data)
