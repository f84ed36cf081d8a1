"""fit beside least_squares and statsmodels, its growth with the logs, and tune on real logs."""

import argparse
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import fastmhe as fm

WIDE, RATES = fm.Parameter(1e6), np.array([1.5, 1, 3, 1])
REAL_LOGS = ["battery_us06_25C.csv", "battery_mixed_25C.csv", "battery_mixed_0C.csv", "robot1.npz"]


def hunt(x, k):
    return [k[0] * x[0] - k[1] * x[0] * x[1], k[3] * x[0] * x[1] - k[2] * x[1]]


def predators():
    """From a guess that is near enough for single shooting, with two unknown first states."""
    t, guess, rng = 0.1 * np.arange(100), RATES * [1.1, 0.9, 1.1, 0.9], np.random.default_rng(0)

    def simulated(z, rtol=1e-6):
        runs = z[4:].reshape(2, 2)
        options = {"method": "LSODA", "t_eval": t, "rtol": rtol, "atol": rtol}
        return np.array(
            [solve_ivp(lambda _, x: hunt(x, z), t[[0, -1]], x, **options).y.T for x in runs]
        )

    Y = simulated(np.r_[RATES, 1, 1, 4, 2.5], 1e-10) + 0.1 * rng.normal(size=(2, 100, 2))
    prior, widths = np.r_[guess, Y[:, 0].ravel()], np.repeat([1e3, 1], 4)

    def ours():
        model = fm.Model.continuous(
            lambda x, u, p: hunt(x, p["k"]), lambda x, u, p: x,
            states=2, params={"k": guess}, dt=0.1, substeps="auto",
        )  # fmt: skip
        logs = [fm.Log(y, x0=y[0]) for y in Y]
        return fm.fit(model, logs, estimate={"k": WIDE}, noise=False, Q=0, R=0.01, x0=0, P0=1)

    def residuals(z):
        return np.r_[(simulated(z) - Y).ravel() / 0.1, (z - prior) / widths]

    return ours, lambda: least_squares(residuals, prior, ftol=1e-6).x[:4]


def lag(rows: int):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    def model():
        return fm.Model.discrete(
            lambda x, u, p: [p["k"] @ np.array([x[0], u[0], x[1]]), x[0]],
            lambda x, u, p: x[1:], states=2, inputs=1, G=[1, 0], params={"k": [0.3, 1, 0]},
        )  # fmt: skip

    U = np.random.default_rng(0).normal(size=rows)
    Y = model().simulate(0, U, Q=0.2, R=1, rng=1, params={"k": [1.4, 2, -0.45]})[1]

    class Peer(MLEModel):
        def update(self, params, **options):
            a, b, c, q, r = super().update(params, **options)
            self["transition"] = np.array([[a, c], [1, 0]])
            self["state_intercept"] = np.outer([b, 0], U)
            self["state_cov"], self["obs_cov"] = np.array([[q * q]]), np.array([[r * r]])

    def theirs():
        peer = Peer(Y, k_states=2, k_posdef=1)
        peer["design", 0, 1] = peer["selection", 0, 0] = 1
        peer.ssm.initialize_known(np.zeros(2), np.eye(2))
        return peer.fit([0.3, 1, 0, 1, 1], disp=False, maxiter=500).params[:3]

    return lambda: fm.fit(model(), [(Y, U)], estimate={"k": WIDE}, Q=1, R=1, x0=0, P0=1), theirs


def serve() -> None:
    """Answers each log's path with tune's seconds, and then an empty line with its likelihood."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    warnings.simplefilter("ignore")
    tuned = None
    for path in map(Path, map(str.strip, sys.stdin)):
        if not path.name:
            print(tuned.log_likelihood, flush=True)
            continue
        model, log, settings = (robot if path.suffix == ".npz" else battery)(path)
        fm.EKF(model, **settings)
        start = time.perf_counter()
        tuned = fm.tune(model, log.Y, log.U, **settings)
        print(time.perf_counter() - start, flush=True)


def robot(path: Path):
    example = __import__("robot")
    log = example.read(path)
    model, noise = example.robot(log.setup["landmarks"])
    return model, log, {"x0": log.truth[0], "P0": 0.01, **noise}


def battery(path: Path):
    """The example's cell with np.interp for its tables, which any release takes."""
    log = __import__("battery").read(path)
    tables, decay = log.setup, np.exp(-1 / np.array([12.0, 200.0]))

    def f(x, u, p):
        return [x[0] - u[0] / 3600 / float(tables["capacity"]), *(u[0] + decay * (x[1:] - u[0]))]

    def h(x, u, p):
        volts = np.interp(x[0], np.linspace(0, 1, len(tables["ocv"])), tables["ocv"])
        for table, current in zip(tables["resistance"], [u[0], *x[1:]], strict=True):
            by_temperature = [np.interp(x[0], tables["charge"], column) for column in table.T]
            volts = volts - current * np.interp(u[1], tables["temperature"], by_temperature)
        return volts

    settings = {"Q": [1e-10, 1e-3, 1e-4], "R": 4e-4, "x0": [0.5, 0, 0], "P0": [0.09, 1, 1]}
    settings["clip"] = ([0, None, None], [1, None, None])
    return fm.Model.discrete(f, h, states=3, inputs=2), log, settings


def main() -> None:
    from benchmarks.baseline import ask, start
    from benchmarks.report import environment, table
    from benchmarks.timing import interleave, seconds_of

    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--logs", type=Path, help="the folder of the real logs, to time tune")
    parser.add_argument("--baseline", type=Path, help="another built checkout, for tune")
    options, rows = parser.parse_args(), []
    contests = {"least_squares, predators": predators(), "statsmodels, 2,000 rows": lag(2000)}
    for name, (ours, theirs) in contests.items():
        fit = ours()
        distance = abs((fit.params["k"] - theirs()) / fit.std["k"]).max()
        times = interleave({job: partial(seconds_of, job) for job in (ours, theirs)}, 5)
        a, b = (1e3 * float(np.median(each)) for each in times.values())
        rows.append([name, a, b, b / a, f"{distance:.0e}"])
    print(table(["peer", "fit, ms", "peer, ms", "ratio", "distance in std"], rows), end="\n\n")
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        job = lag(count)[0]
        seconds = seconds_of(job)
        tracemalloc.start()
        job()
        rows.append([f"{count:,}", seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    print(table(["rows", "fit, s", "peak MB"], rows), end="\n\n")
    if options.logs:
        checkouts = filter(None, (Path(__file__).parents[1], options.baseline))
        workers, rows = [start(__file__, checkout) for checkout in checkouts], []
        for name in REAL_LOGS:
            found = [(ask(each, options.logs / name), ask(each, "")) for each in workers]
            (a, ours), (b, theirs) = found[0], found[-1]
            rows.append([name, a, b, b / a, f"{ours - theirs:+.1f}"])
        header = ["log", "tune, s", "baseline, s", "ratio", "log-likelihood gained"]
        shown = len(header) if options.baseline else 2
        print(table(header[:shown], [row[:shown] for row in rows]))
    print(table(["", ""], environment().items()))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
