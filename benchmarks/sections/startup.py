"""From starting Python to the first estimate, for a model that fastmhe has never seen.

The once-per-installation compilation is already done. Each run has a new random constant in its
model, so no cache of compiled models can help it.
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import estimator
from benchmarks.native import CHECKOUT
from benchmarks.options import Options
from benchmarks.report import Result, table

SCRIPT = """
import time
marks = {{"start Python": time.time()}}
import fastmhe as fm
marks["import"] = time.time()

def rates(x, u, p):
    r1 = {rate!r} * x[0] - 0.05 * x[1] * x[2]
    r2 = 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-r1, r1 - 2 * r2, r1 + r2]

model = fm.Model.continuous(rates, lambda x, u, p: [32.84 * x.sum()], states=3, dt=0.25)
marks["Model"] = time.time()
mhe = fm.MHE(model, horizon=10, Q=1e-6, R=0.0625, x0=[1, 0, 4], P0=0.25, x_bounds=(0, None))
marks["MHE"] = time.time()
assert mhe.step(18.1).ok
marks["first step"] = time.time()
import json
print(json.dumps(marks))
"""


def launch(rate: float, checkout: Path = CHECKOUT) -> dict[str, float]:
    start = time.time()
    command = [sys.executable, "-c", SCRIPT.format(rate=rate)]
    done = subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True)
    marks = json.loads(done.stdout)
    parts = dict(zip(marks, np.diff([start, *marks.values()]).tolist(), strict=True))
    return {**parts, "total": sum(parts.values())}


def run(options: Options) -> Result:
    estimator("reactor").step(18.1)
    rates = np.random.default_rng().uniform(0.4, 0.6, options.rounds).tolist()
    runs = [launch(rate) for rate in rates]
    data = {part: statistics.median(one[part] for one in runs) for part in runs[0]}
    return Result("Start-up", [table(["", "median s"], data.items())], data)
