"""Estimators whose saved states are kept in tests/saved. Never change one: add new ones.

Running this file writes the files of the current format version that are not there yet.
"""

from pathlib import Path

import numpy as np

import fastmhe as fm
from fastmhe._estimators.storage import VERSION

FOLDER = Path(__file__).parent / "saved"
K = np.arange(40)
U = np.sin(0.3 * K)[:, None]
Y = np.column_stack([np.cos(0.2 * K), np.where(K % 3, np.nan, np.sin(0.2 * K))])
TUNING = {"Q": 1e-2, "R": [[0.1, 0.02], [0.02, 0.2]], "x0": [1, 0], "P0": 1}
SAVED_AT = 20


def pendulum(**options):
    return fm.Model.continuous(
        lambda x, u, p: [x[1], u[0] - p["k"] * np.sin(x[0])], lambda x, u, p: x,
        states=2, inputs=1, params={"k": 1.0}, dt=0.2, **options,
    )  # fmt: skip


def spring(k):
    return fm.Model.linear([[1, 0.2], [-0.2 * k, 1]], [[0], [0.2]], np.eye(2))


def mhe(model=None, **options):
    return fm.MHE(model or pendulum(), **{"horizon": 5} | options, **TUNING)


CASES = {
    "mhe": lambda: mhe(
        x_bounds=(-0.9, 0.9),
        estimate={"k": fm.Parameter(0.1, 1e-3, (0, 2))},
        v_loss=fm.Huber(1),
        constraints=[fm.Constraint(lambda x, u, p: x @ x, upper=1.2, penalty=10)],
    ),
    "rti": lambda: mhe(rti=True, arrival="filtering", w_bounds=(-0.1, 0.1)),
    "full_information": lambda: mhe(pendulum(method="radau"), horizon=None),
    "homotopy": lambda: mhe(
        homotopy=fm.Homotopy(state_map=lambda y, u, p: y[-1], depth=2, adaptive=True),
        arrival=fm.DeadZoneArrival(0.01, 0.005, 50),
    ),
    "callbacks": lambda: mhe(pendulum(trace=False), horizon=2, arrival="zero"),
    "multi_model": lambda: fm.MultiModelMHE([spring(0.5), spring(2)], horizon=5, **TUNING),
    "kalman": lambda: fm.KalmanFilter(spring(1), **TUNING),
    "ekf": lambda: fm.EKF(
        pendulum(), estimate={"k": fm.Parameter(0.1)}, clip=(-0.9, 0.9), **TUNING
    ),
}


def advanced(name):
    estimator = CASES[name]()
    estimator.run(Y[:SAVED_AT], U[:SAVED_AT])
    return estimator


def finish(estimator):
    return estimator.run(Y[SAVED_AT:], U[SAVED_AT:]).x


if __name__ == "__main__":
    for name in CASES:
        path = FOLDER / f"v{VERSION}_{name}.npz"
        if not path.exists():
            advanced(name).save(path)
