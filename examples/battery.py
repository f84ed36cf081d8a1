"""A lithium cell's state of charge, from its voltage, current and temperature.

The cell is an open-circuit voltage, a resistance and two RC pairs, all from tables.

A real log is a CSV file with one row per second, and the columns voltage (V), current (A,
positive in discharge), temperature (degC) and, if it is known, true_charge (0 to 1).
Beside it, battery_tables.npz holds
  capacity             in Ah
  ocv                  volts, at evenly spaced charges from 0 to 1
  charge, temperature  the grids of the resistances
  resistance           ohms, 3 x charge x temperature: in series, of 12 s and of 200 s
"""

import numpy as np
from _logs import Log, command, read_arrays
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

import fastmhe as fm

DECAY = np.exp(-1 / np.array([12.0, 200.0]))  # of each RC pair's current, in one second
NOISE = {"Q": [1e-10, 1e-3, 1e-4], "R": 0.02**2}
CHANNELS = {"inputs": ["current", "temperature"], "outputs": ["voltage"], "dt": 1.0}
TABLES = {
    "capacity": (),
    "ocv": ("points",),
    "charge": ("charges",),
    "temperature": ("temperatures",),
    "resistance": (3, "charges", "temperatures"),
}


def cell(capacity, ocv, charge, temperature, resistance):
    at_rest = PchipInterpolator(np.linspace(0, 1, len(ocv)), ocv)
    ohms = RegularGridInterpolator((charge, temperature), np.moveaxis(resistance, 0, -1))
    lowest, highest = [charge[0], temperature[0]], [charge[-1], temperature[-1]]

    def f(x, u, p):
        return [x[0] - u[0] / (3600 * capacity), *(DECAY * x[1:] + (1 - DECAY) * u[0])]

    def h(x, u, p):
        # Fitted resistances mean nothing beyond their grid, so they keep the edge's value.
        point = np.clip(np.array([x[0], u[1]]), lowest, highest)
        return at_rest(x[0]) - ohms(point)[0] @ np.array([u[0], x[1], x[2]])

    return fm.Model.discrete(f, h, states=["charge", "fast", "slow"], **CHANNELS)


def estimators(log):
    """Neither is told the charge at the start."""
    model, bounds = cell(**log.setup), {"charge": (0, 1)}
    settings = {**NOISE, "x0": [0.5, 0, 0], "P0": [0.3**2, 1, 1]}
    mhe = fm.MHE(model, horizon=20, x_bounds=bounds, **settings)
    return mhe, fm.EKF(model, clip=bounds, **settings)


def errors(history, log):
    """In percent of the capacity, and whether each lies inside the 95% interval."""
    error = history.x[:, 0] - log.truth
    return 100 * error, abs(error) <= 1.96 * np.sqrt(history.P[:, 0, 0])


def simulate(seed=0):
    """Half an hour of pulses on an invented cell."""
    rng, fill = np.random.default_rng(seed), np.linspace(0, 1, 21)
    charge, temperature = np.linspace(0.1, 1, 5), np.array([0.0, 15, 30])
    shape = np.outer(1 + 0.1 / charge, np.exp((25 - temperature) / 30))
    tables = {
        "capacity": 3.0,
        "ocv": 3.4 + 0.5 * fill + 0.3 * fill**3 - 0.6 * np.exp(-15 * fill),
        "charge": charge,
        "temperature": temperature,
        "resistance": np.multiply.outer([0.025, 0.01, 0.02], shape),
    }
    U = np.column_stack([rng.uniform(-2, 9, 90).repeat(20), np.linspace(10, 25, 1800)])
    X, Y = cell(**tables).simulate([0.9, 0, 0], U, **NOISE, rng=rng)
    return Log(Y, U, X[:, 0], tables)


def read(path):
    # The reader needs only a model's names, and returns the times only for a continuous one.
    names = fm.Model.continuous(lambda x, u, p: x, lambda x, u, p: x, states=1, **CHANNELS)
    Y, U, t = fm.read_log(path, names)
    if t is not None and not np.allclose(np.diff(t), 1, atol=0.05):
        raise ValueError(f"{path} needs one row per second.")
    truth = np.full(len(Y), np.nan)
    with open(path, errors="replace") as file:
        if "true_charge" in file.readline():
            truth = fm.read_log(path, names, outputs=["true_charge"])[0][:, 0]
    return Log(Y, U, truth, read_arrays(path.with_name("battery_tables.npz"), TABLES))


if __name__ == "__main__":
    command(__doc__, simulate, read, estimators, errors, "% of capacity")
