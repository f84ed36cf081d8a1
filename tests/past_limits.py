"""Goes past each stated limit under a cap on memory. Prints each refusal and its seconds."""

import json
import resource
import time
from pathlib import Path

import numpy as np
from scipy import signal

import fastmhe as fm

ROOM = 1 << 30
HUGE = 10**9


def same(x, u, p):
    return x


def first(x, u, p):
    return x[0]


def plant(f=same, h=first, build=fm.Model.continuous, **changes):
    return build(f, h, **{"states": 1, "dt": 1.0} | changes)


def estimator(model, **changes):
    return fm.MHE(model, **{"horizon": 2, "Q": 1, "R": 1, "x0": 0, "P0": 1} | changes)


def blend(**changes):
    return fm.MultiModelMHE(**{"horizon": 2, "Q": 1, "R": 1, "x0": 0, "P0": 1} | changes)


WALK, WIDE = fm.Model.linear(1, None, 1), fm.Model.linear(np.eye(100), None, np.ones(100))
SMALL, LARGE, GROWING = estimator(WALK), estimator(WIDE), estimator(WIDE, horizon=None)
NAMES = [f"p{i}" for i in range(10_001)]
ONES = np.ones(10**7 + 1)
SQUARE = np.eye(3000)
BIG_SYSTEM = signal.lti(np.eye(2000), np.ones((2000, 1)), np.ones((1, 2000)), 0)

CALLS = {
    "states": lambda: plant(states=HUGE),
    "named states": lambda: plant(states=NAMES),
    "inputs": lambda: plant(inputs=HUGE),
    "outputs": lambda: plant(outputs=HUGE),
    "returned outputs": lambda: plant(h=lambda x, u, p: x[0] * np.ones(10_000)),
    "noises": lambda: plant(lambda x, u, p, w: x, build=fm.Model.discrete, noises=HUGE),
    "G": lambda: plant(G=ONES[None]),
    "A": lambda: fm.Model.linear(SQUARE, None, SQUARE[0]),
    "B": lambda: fm.Model.linear(1, ONES[None], 1),
    "C": lambda: fm.Model.linear(1, None, ONES[:, None]),
    "a SciPy system": lambda: fm.Model.from_scipy(BIG_SYSTEM, dt=1.0),
    "algebraic variables": lambda: plant(algebraic=lambda x, z, u, p: z, z0=ONES, method="radau"),
    "params": lambda: plant(params=dict.fromkeys(NAMES, 1.0)),
    "substeps": lambda: plant(substeps=HUGE),
    "estimate": lambda: estimator(
        plant(params=dict.fromkeys(NAMES[1:], 1.0)),
        estimate=dict.fromkeys(NAMES[1:], fm.Parameter(1)),
    ),
    "models": lambda: blend(models=[WALK] * 501),
    "horizon": lambda: estimator(WALK, horizon=HUGE),
    "a window's memory": lambda: estimator(WIDE, horizon=10**7),
    "the memory of smooth": lambda: LARGE.smooth(ONES[: 10**6]),
    "the memory of full information": lambda: GROWING.run(ONES[: 10**6]),
    "the samples of full information": lambda: GROWING.run(ONES),
    "forecast": lambda: SMALL.forecast(steps=HUGE),
    "simulate": lambda: WALK.simulate(0, steps=HUGE),
    "max_iter": lambda: estimator(WALK, max_iter=HUGE),
    "iterations": lambda: blend(models=[WALK] * 2, iterations=HUGE),
    "a homotopy's steps": lambda: fm.Homotopy(same, same, steps=HUGE),
    "a homotopy's list of steps": lambda: fm.Homotopy(same, same, steps=ONES),
    "a homotopy's depth": lambda: fm.Homotopy(same, same, depth=HUGE),
}

if __name__ == "__main__":
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + ROOM, used + ROOM))
    outcomes = {}
    for name, call in CALLS.items():
        started, message = time.process_time(), "accepted"
        try:
            call()
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
        outcomes[name] = message, time.process_time() - started
    print(json.dumps(outcomes))
