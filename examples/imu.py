"""An IMU's attitude and gyro biases, from its gyro, accelerometer and magnetometer.

The attitude turns the sensor's axes into east, magnetic north and up.

A real log is a .npz file that starts with a second at rest. Its rows are 3.5 ms apart.
  gyro, accel, magnet  rad/s, m/s^2 and microtesla, three columns each
  true_q               optional: the true attitude (w, x, y, z), NaN where it is unknown
  moving               optional: nonzero in the rows that count towards the error
"""

import numpy as np
from _logs import Log, command, read_arrays
from scipy.spatial.transform import Rotation

import fastmhe as fm
from fastmhe import rotation

DT, REST = 0.0035, 300  # seconds, samples
GRAVITY = np.array([0, 0, 9.81])
# R stands for the motion's own acceleration and for stray fields, which dwarf the sensors' noise.
NOISE = {"Q": [0.01**2] * 3 + [1e-12] * 3, "R": [1.0] * 3 + [4.0**2] * 3}


def f(x, u, p, w):
    turn = rotation.from_rotvec((u - x[4:] + w[:3]) * DT)
    return np.concatenate([rotation.multiply(x[:4], turn), x[4:] + w[3:]])


def h(x, u, p):
    to_sensor = rotation.to_matrix(x[:4]).T
    return np.concatenate([to_sensor @ GRAVITY, to_sensor @ [0, p["north"], p["up"]]])


def estimators(log):
    """The rest at the start gives the first attitude, and the local magnetic field."""
    gravity, field = np.nanmean(log.Y[:REST], axis=0).reshape(2, 3)
    east = np.cross(field, gravity)
    if not np.linalg.norm(east) > 0:
        raise ValueError("The log's first second shows no gravity, or no field across it.")
    axes = np.array([east, np.cross(gravity, east), gravity])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    params = {"north": axes[1] @ field, "up": axes[2] @ field}
    model = fm.Model.discrete(
        f, h, states=7, inputs=3, noises=6, params=params, quaternions=[0], dt=DT
    )
    x0 = np.r_[scalar_first(Rotation.from_matrix(axes)), 0, 0, 0]
    settings = {**NOISE, "x0": x0, "P0": [0.1] * 4 + [0.01**2] * 3}
    return fm.MHE(model, horizon=10, **settings), fm.EKF(model, **settings)


def scalar_first(attitude):
    return np.roll(attitude.as_quat(), 1, axis=-1)


def turns_to_truth(q, log):
    """Rotation vectors in the sensor's axes, NaN where the truth is unknown."""
    known, turns = np.isfinite(log.truth).all(axis=1), np.full((len(q), 3), np.nan)
    between = rotation.multiply(rotation.conjugate(q[known]), log.truth[known])
    turns[known] = rotation.to_rotvec(between)
    return turns


def errors(history, log):
    """In degrees, and whether each lies inside the 95% ellipsoid."""
    q = history.x[:, :4]
    turns = turns_to_truth(q, log)
    # A small turn t moves q by q (0, t / 2), which carries P over to the three angles.
    basis = 2 * rotation.multiply(q[:, None], np.eye(4)[1:])
    spread = basis @ history.P[:, :4, :4] @ basis.transpose(0, 2, 1)
    distance = np.einsum("ki,kij,kj->k", turns, np.linalg.inv(spread), turns)
    return np.degrees(np.linalg.norm(turns, axis=1)), distance <= 7.815


def from_sensors(gyro, accel, magnet, truth):
    # A gyro sample covers the step that ends at it, and a row's input the step after it.
    U = np.vstack([gyro[1:], gyro[-1:]])
    return Log(np.hstack([accel, magnet]), U, truth, {"gyro": gyro})


def simulate(seed=0):
    """A second at rest, and then seven of tumbling."""
    rng, t = np.random.default_rng(seed), np.maximum(np.arange(2300) - REST, 0) * DT
    angles = [0.4, -0.3, 2] + 2 * (1 - np.cos(np.outer(t, [1.1, 0.7, 1.7])))
    attitude = Rotation.from_euler("xyz", angles)
    rates = np.vstack([np.zeros(3), (attitude[:-1].inv() * attitude[1:]).as_rotvec() / DT])
    gyro = rng.normal(rates + [0.01, -0.005, 0.008], 0.01)
    shaken = np.where(t > 0, 1, 0.1)[:, None]
    accel = rng.normal(attitude.inv().apply(GRAVITY), shaken)
    magnet = rng.normal(attitude.inv().apply([0, 16, -41]), 4 * shaken)
    return from_sensors(gyro, accel, magnet, scalar_first(attitude))


def read(path):
    shapes = dict.fromkeys(["gyro", "accel", "magnet"], ("rows", 3))
    shapes |= {"true_q": ("rows", 4), "moving": ("rows",)}
    arrays = read_arrays(path, shapes, optional=["true_q", "moving"])
    if (rows := len(arrays["gyro"])) < REST:
        raise ValueError(f"{path} has {rows} rows, and the rest at the start alone needs {REST}.")
    truth = arrays.pop("true_q", np.full((rows, 4), np.nan))
    truth[arrays.pop("moving", np.ones(rows)) == 0] = np.nan
    return from_sensors(**arrays, truth=truth)


if __name__ == "__main__":
    command(__doc__, simulate, read, estimators, errors, "deg")
