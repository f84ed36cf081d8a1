"""The longest update with and without a time limit, on logs with hard samples."""

import warnings
from time import perf_counter

import numpy as np

import fastmhe as fm
from benchmarks.accuracy.plants import robertson
from benchmarks.cases import estimator, problem_named
from benchmarks.options import Options
from benchmarks.report import Result, table


def interior_point(**options):
    _, Y, U = problem_named("tight").simulate(0, 1040)
    Y[1010] += 0.3
    return estimator("tight", horizon=1000, **options), Y, U


def recovery(**options):
    _, Y, U = problem_named("chain24").simulate(0, 140)
    Y[110] += 5
    return estimator("chain24", horizon=100, v_bounds=(-0.05, 0.05), **options), Y, U


def radau(**options):
    plant = robertson()
    _, Y, _, guess = plant.trial(0, False)
    Y[[20, 40]] += [[30, -30], [-1e3, 1e3]]
    tuning = {"Q": plant.sdw**2, "R": plant.sdv**2, "x0": guess, "P0": plant.sd0**2}
    return fm.MHE(plant.model(), horizon=10, **tuning, **options), Y, None


CASES = {"interior point": interior_point, "recovery": recovery, "Radau": radau}
LIMIT = 0.01


def milliseconds(mhe: fm.MHE, Y, U, rounds: int) -> np.ndarray:
    """Of each update: the least over the rounds, which leaves out what else the machine did."""
    seconds = np.zeros((rounds, len(Y)))
    for own in seconds:
        mhe.reset()
        for k, y in enumerate(Y):
            u, start = None if U is None else U[k], perf_counter()
            mhe.update(y, u)
            own[k] = perf_counter() - start
            mhe.predict(u)
    return 1e3 * seconds.min(axis=0)


def run(options: Options) -> Result:
    data = {}
    with warnings.catch_warnings(action="ignore"):
        for name, build in CASES.items():
            free = milliseconds(*build(), 1)
            limited = milliseconds(*build(time_limit=LIMIT), options.rounds)
            data[name] = {"median ms": np.median(free), "worst ms": free.max()}
            data[name][f"worst with a limit of {1e3 * LIMIT:g} ms"] = limited.max()
    rows = [[name, *row.values()] for name, row in data.items()]
    return Result("Time limit", [table(["", *data[name]], rows)], data)
