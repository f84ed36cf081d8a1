"""Estimate four temperatures and four parameters from a log of a Temperature Control Lab board.

The board has two heaters side by side, each with a lagging sensor. The log needs the columns
Time, Heater 1, Heater 2 (percent), Temperature 1 and Temperature 2 (°C).
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastmhe as fm

AMBIENT = 21.0  # °C
LEARNING_SECONDS, FORECAST_SECONDS = 200, 60


def rates(x, u, p):
    def flow(warm, cold, area):
        radiated = 5.103e-8 * ((warm + 273.15) ** 4 - (cold + 273.15) ** 4)
        return area * (p["U"] * (warm - cold) + radiated)

    H1, H2, S1, S2 = x
    return [
        (p["a1"] * u[0] - flow(H1, AMBIENT, 1e-3) - flow(H1, H2, 2e-4)) / 2,
        (p["a2"] * u[1] - flow(H2, AMBIENT, 1e-3) + flow(H1, H2, 2e-4)) / 2,
        (H1 - S1) / p["tau"],
        (H2 - S2) / p["tau"],
    ]


model = fm.Model.continuous(
    rates,
    lambda x, u, p: x[2:],
    states=["H1", "H2", "S1", "S2"],
    inputs=["Heater 1", "Heater 2"],
    outputs=["Temperature 1", "Temperature 2"],
    params={"U": 10.0, "a1": 0.01, "a2": 0.0075, "tau": 10.0},
    dt=1.0,
)
settings = {"horizon": 20, "Q": [1e-2, 1e-2, 1e-4, 1e-4], "R": 0.01, "x0": AMBIENT, "P0": 1.0}
unknowns = {
    "U": fm.Parameter(variance=25, bounds=(1, 20)),
    "a1": fm.Parameter(variance=2.5e-5, bounds=(0.001, 0.03)),
    "a2": fm.Parameter(variance=2.5e-5, bounds=(0.001, 0.03)),
    "tau": fm.Parameter(variance=100, bounds=(3, 60)),
}
estimator = fm.MHE(model, **settings, estimate=unknowns)


def sample_times(t, rows):
    """A log taken every second counts as regular despite its jitter. Others keep their stamps."""
    if t is None or np.allclose(np.diff(t), model.dt, rtol=0.05):
        return np.arange(rows) * model.dt
    return t - t[0]


def forecast_error(mhe, Y, U, t):
    """The RMS error of the sensors' temperatures a minute ahead, or None if the log is short."""
    errors = []
    mhe.reset()
    for k, now in enumerate(t[:-1]):
        mhe.update(Y[k], U[k])
        if LEARNING_SECONDS <= now <= t[-1] - FORECAST_SECONDS:
            # forecast() steps by one second. Each step takes the input in force at its middle.
            rows = np.searchsorted(t, now + np.arange(FORECAST_SECONDS) + 0.5) - 1
            measured = [np.interp(now + FORECAST_SECONDS, t, column) for column in Y.T]
            errors.append(mhe.forecast(U[rows])[-1, 2:] - measured)
        mhe.predict(U[k], dt=t[k + 1] - now)
    return np.sqrt(np.nanmean(np.square(errors))) if np.isfinite(errors).any() else None


def save_estimates(path, history):
    """Writes beside `path` and then renames, so that a failure never leaves half a file."""
    table = np.column_stack([history.x, *history.params.values()])
    header = ",".join([*model.states, *history.params])
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        np.savetxt(draft, table, "%.10g", ",", header=header, comments="")
        draft.replace(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, help="a CSV file")
    parser.add_argument("-o", "--output", type=Path, help="a CSV file for the estimates")
    options = parser.parse_args(arguments)

    Y, U, t = fm.read_log(options.log, model)
    if options.output and options.output.exists():
        if options.output.samefile(options.log):
            parser.error("--output would overwrite the log.")
        if not options.output.is_file():
            parser.error("--output must name a regular file.")
    t = sample_times(t, len(Y))

    estimator.reset()
    started = time.perf_counter()
    history = estimator.run(Y, U, t=t)
    seconds = time.perf_counter() - started

    print(f"{len(Y)} samples over {t[-1]:.0f} s, of which {np.sum(~history.ok)} failed")
    for name, value, variance in zip(
        model.states, history.x[-1], np.diag(history.P[-1]), strict=True
    ):
        print(f"  {name:<3} = {value:.2f} +/- {np.sqrt(variance):.2f} degC")
    for name, values in history.params.items():
        print(
            f"  {name:<3} = {values[-1]:.4g} +/- {np.sqrt(history.param_variances[name][-1]):.2g}"
        )
    if (error := forecast_error(estimator, Y, U, t)) is None:
        print(f"forecast error: needs {LEARNING_SECONDS + FORECAST_SECONDS} s of measurements")
    else:
        before = forecast_error(fm.MHE(model, **settings), Y, U, t)
        print(f"{FORECAST_SECONDS}-second forecast error: {error:.2f} degC RMS", end=" ")
        print(f"({before:.2f} with the starting parameters)")
    print(f"time per sample: {1e6 * seconds / len(Y):.1f} us")

    if options.output:
        save_estimates(options.output, history)
    return 0 if history.ok.all() else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
