"""Models with tables, networks and dense matrices, and a process that times them on request.

It uses public names alone, so that an older checkout can serve too.
"""

import functools
import sys
import time

import numpy as np
from scipy import interpolate

import fastmhe as fm

SETTINGS = {"horizon": 20, "Q": 1e-4, "R": 1e-2, "x0": 0, "P0": 1}
SAMPLES = 50


def plant(f, states, params=None, kind=fm.Model.continuous):
    return kind(f, lambda x, u, p: x[::2], states=states, inputs=1, dt=0.1, params=params)


def spring(force, params=None):
    return plant(lambda x, u, p: [x[1], u[0] - force(x, p) - x[1]], 2, params)


def curve(points):
    """Every length samples the same straight line, so that the solver's work is the same too."""
    grid = np.sinh(np.linspace(-2, 2, points))
    return grid, 1.3 * grid


def table(points):
    grid, values = curve(points)
    return spring(lambda x, p: np.interp(x[0], grid, values))


def table_as_parameter(points):
    grid, values = curve(points)
    return spring(lambda x, p: np.interp(x[0], grid, p["values"]), {"values": values})


def spline(points):
    force = interpolate.CubicSpline(*curve(points))
    return spring(lambda x, p: force(x[0]))


def surface(points):
    grid, values = curve(points)
    force = interpolate.RegularGridInterpolator((grid, grid), values[:, None] + 0 * grid)
    return spring(lambda x, p: force(x)[0])


def network(*, as_parameters=False, **options):
    generator = np.random.default_rng(0)
    shapes = {"first": (64, 5), "hidden": (64, 64), "last": (4, 64), "bias": (2, 64)}
    weights = {name: generator.normal(size=s) / s[1] ** 0.5 for name, s in shapes.items()}

    def f(x, u, p):
        w = p if as_parameters else weights
        inner = np.tanh(w["first"] @ np.concatenate([x, u]) + w["bias"][0])
        return w["last"] @ np.tanh(w["hidden"] @ inner + w["bias"][1]) - x / 2

    return plant(f, 4, weights if as_parameters else None, **options)


def coupled(states, **options):
    matrix = np.random.default_rng(0).normal(size=(states, states)) / (2 * states**0.5)
    return plant(lambda x, u, p: matrix @ np.tanh(x) - 0.3 * x + u[0], states, **options)


MODELS = {
    "no table": lambda: spring(lambda x, p: 1.3 * np.sin(x[0])),
    "np.interp, 10 points": lambda: table(10),
    "np.interp, 10,000 points": lambda: table(10_000),
    "np.interp, 100 parameters": lambda: table_as_parameter(100),
    "np.interp, 10,000 parameters": lambda: table_as_parameter(10_000),
    "CubicSpline, 10,000 points": lambda: spline(10_000),
    "RegularGridInterpolator, 100 by 100": lambda: surface(100),
    "two layers of 64, RK4": network,
    "two layers of 64, discrete": lambda: network(kind=fm.Model.discrete),
    "two layers of 64 as parameters, RK4": lambda: network(as_parameters=True),
    "matrix of 12 by 12, RK4": lambda: coupled(12),
    "matrix of 50 by 50, RK4": lambda: coupled(50),
    "matrix of 50 by 50, discrete": lambda: coupled(50, kind=fm.Model.discrete),
}


@functools.cache
def prepared(name):
    """The seconds from nothing to an estimator, that estimator, and a log."""
    start = time.perf_counter()
    mhe = fm.MHE(MODELS[name](), **SETTINGS)
    seconds, U = time.perf_counter() - start, np.sin(np.arange(SAMPLES) / 5)
    return seconds, mhe, mhe.model.simulate(0.3, U, Q=1e-4, R=1e-2, rng=0)[1], U


def sample_time(name):
    """The median seconds of a step with a full window."""
    (_, mhe, Y, U), seconds = prepared(name), []
    mhe.reset()
    for y, u in zip(Y, U, strict=True):
        start = time.perf_counter()
        estimate = mhe.step(y, u)
        seconds.append(time.perf_counter() - start)
        assert estimate.ok
    return np.median(seconds[SETTINGS["horizon"] :])


def serve():
    """Answers "set-up NAME" and "sample NAME" in seconds, or with NaN if the model is refused."""
    fm.MHE(plant(lambda x, u, p: -x, 1), **SETTINGS).step(0.0, 0.0)
    for line in sys.stdin:
        what, name = line.strip().split(" ", 1)
        try:
            print(prepared(name)[0] if what == "set-up" else sample_time(name), flush=True)
        except (TypeError, ValueError):
            print("nan", flush=True)


if __name__ == "__main__":
    serve()
