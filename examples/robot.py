"""A wheeled robot's pose, from odometry and a camera that sometimes mistakes its landmarks.

A real log is a .npz file whose rows are 0.1 s apart.
  landmarks  their x and y in metres, one row each
  U          speed (m/s) and rate of turn (rad/s)
  Y          the range to each landmark, and then the bearing of each; NaN where unseen
  X          x, y and heading. The first row is the start. The others are the truth, or NaN.
"""

import numpy as np
from _logs import Log, command, read_arrays

import fastmhe as fm

ODOMETRY, RANGE, BEARING = np.array([0.05, 0.15]), 0.2, 0.02  # standard deviations


def rates(x, u, p, w):
    speed, turn = u + w
    return [speed * np.cos(x[2]), speed * np.sin(x[2]), turn]


def robot(landmarks):
    def sightings(x, u, p):
        east, north = (landmarks - x[:2]).T
        return np.concatenate([np.hypot(east, north), np.arctan2(north, east) - x[2]])

    count = len(landmarks)
    model = fm.Model.continuous(
        rates,
        sightings,
        states=["x", "y", "heading"],
        inputs=["speed", "turn"],
        noises=2,
        angles=list(range(count, 2 * count)),
        dt=0.1,
    )
    return model, {"Q": ODOMETRY**2, "R": np.repeat([RANGE, BEARING], count) ** 2}


def estimators(log):
    model, noise = robot(log.setup["landmarks"])
    settings = {**noise, "x0": log.truth[0], "P0": 0.01, "gate": 10}
    return fm.MHE(model, horizon=10, **settings), fm.EKF(model, **settings)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def errors(history, log):
    """Of the position in metres, and whether each pose lies inside the 95% ellipsoid."""
    error = history.x - log.truth
    error[:, 2] = wrap(error[:, 2])
    error[0] = np.nan  # the start was given
    distance = np.einsum("ki,kij,kj->k", error, np.linalg.inv(history.P), error)
    return np.hypot(error[:, 0], error[:, 1]), distance <= 7.815


def simulate(seed=0):
    """Two minutes inside a ring of six landmarks. One sighting in fifty gets the wrong label."""
    rng, around = np.random.default_rng(seed), np.arange(6) * np.pi / 3
    landmarks = 6 * np.column_stack([np.cos(around), np.sin(around)])
    model, noise = robot(landmarks)
    U = np.column_stack([np.full(1200, 0.3), 0.2 + 0.1 * np.sin(np.arange(1200) / 50)])
    X, Y = model.simulate([0, -1.5, 0], U, **noise, rng=rng)
    ranges, bearings = Y[:, :6], wrap(Y[:, 6:])
    seen = (abs(bearings) < 0.6) & (rng.random(ranges.shape) < 0.3)
    sightings = np.where(seen, [ranges, bearings], np.nan)
    mistaken = rng.random(len(U)) < 0.02
    sightings[:, mistaken] = np.roll(sightings[:, mistaken], 1, axis=-1)
    return Log(np.hstack(sightings), U, X, {"landmarks": landmarks})


def read(path):
    shapes = {"landmarks": ("count", 2), "U": ("rows", 2), "Y": ("rows", "seen"), "X": ("rows", 3)}
    landmarks, U, Y, X = read_arrays(path, shapes).values()
    if Y.shape[1] != 2 * len(landmarks):
        raise ValueError(f"{path}: Y needs two columns for each of {len(landmarks)} landmarks.")
    if not (len(X) and np.isfinite(X[0]).all()):
        raise ValueError(f"{path}: X needs the starting pose in its first row.")
    return Log(Y, U, X, {"landmarks": landmarks})


if __name__ == "__main__":
    command(__doc__, simulate, read, estimators, errors, "m")
