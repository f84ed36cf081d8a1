"""Logs, models and a plain Kalman smoother that several test files share."""

from pathlib import Path

import mpmath
import numpy as np

import fastmhe as fm
from fastmhe._problems import PROBLEMS

REFERENCE = Path(__file__).parent / "reference"


def reference_columns(name, prefix):
    table = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",", names=True)
    columns = [table[column] for column in table.dtype.names if column.startswith(prefix)]
    return np.column_stack(columns) if columns else None


def estimator(name, **changes):
    problem = PROBLEMS[name]
    return fm.MHE(problem.model(), **problem.settings | changes)


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, rank or size + 1))
    return root @ root.T / size


def random_linear(rng, nx=3, nu=1, ny=2, nw=2, samples=30):
    """Matrices, tuning with full covariances, and a log with gaps."""
    A = rng.normal(size=(nx, nx))
    A *= 0.98 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D, G = (rng.normal(size=shape) for shape in [(nx, nu), (ny, nx), (ny, nu), (nx, nw)])
    tuning = {
        "Q": random_covariance(rng, nw),
        "R": random_covariance(rng, ny),
        "x0": rng.normal(size=nx),
        "P0": random_covariance(rng, nx),
    }
    Y = 3 * rng.normal(size=(samples, ny))
    Y[rng.random(Y.shape) < 0.2] = np.nan
    return (A, B, C, D, G), tuning, Y, rng.normal(size=(samples, nu))


def linear_model(matrices):
    return fm.Model.linear(*matrices[:4], G=matrices[4])


def kalman(matrices, Y, U, *, Q, R, x0, P0):
    """Filtered and smoothed means and covariances. A matrix with three axes varies by sample."""

    def at(matrix, k):
        return matrix[k] if np.ndim(matrix) == 3 else matrix

    x, P, filtered, predicted = x0, P0, [], []
    for k, (y, u) in enumerate(zip(Y, U, strict=True)):
        A, B, C, D, G = (at(matrix, k) for matrix in matrices)
        seen = ~np.isnan(y)
        noise = at(R, k)[np.ix_(seen, seen)]
        gain = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + noise)
        keep = np.eye(len(x)) - gain @ C[seen]
        x, P = x + gain @ (y - C @ x - D @ u)[seen], keep @ P @ keep.T + gain @ noise @ gain.T
        filtered.append((x, P))
        x, P = A @ x + B @ u, A @ P @ A.T + G @ at(Q, k) @ G.T
        predicted.append((x, P))
    smoothed = [filtered[-1]]
    for k in range(len(Y) - 2, -1, -1):
        (x, P), (ahead, spread), (later, narrowed) = filtered[k], predicted[k], smoothed[0]
        gain = P @ at(matrices[0], k).T @ np.linalg.pinv(spread, hermitian=True)
        smoothed.insert(0, (x + gain @ (later - ahead), P + gain @ (narrowed - spread) @ gain.T))
    return [[np.array(part) for part in zip(*run, strict=True)] for run in (filtered, smoothed)]


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected value."""
    scale = max(np.abs(expected).max(), 1e-300)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_sound(history):
    assert history.ok.all()
    assert np.array_equal(history.P, history.P.transpose(0, 2, 1))
    deviations = np.sqrt(np.diagonal(history.P, axis1=1, axis2=2)) + 1e-300
    correlations = history.P / deviations[:, :, None] / deviations[:, None, :]
    assert np.linalg.eigvalsh(correlations).min() > -1e-8


def exact_filter(A, C, Y, Q, R, P0):
    """The Kalman filter from zero, in 300 digits, for scalar Q, R and P0."""
    with mpmath.workdps(300):
        A, C, eye = mpmath.matrix(A.tolist()), mpmath.matrix(C.tolist()), mpmath.eye(len(A))
        x, P, means, variances = mpmath.zeros(A.rows, 1), P0 * eye, [], []
        for y in Y:
            for i in np.flatnonzero(~np.isnan(y)).tolist():
                gain = P * C[i, :].T / ((C[i, :] * P * C[i, :].T)[0] + R)
                x, P = x + gain * (float(y[i]) - (C[i, :] * x)[0]), P - gain * C[i, :] * P
            means.append([float(value) for value in x])
            variances.append([float(P[i, i]) for i in range(A.rows)])
            x, P = A * x, A * P * A.T + Q * eye
    return np.array(means), np.sqrt(variances)
