"""The code of docs/recipes.md, each section against an answer found without fastmhe."""

import re
from pathlib import Path

import numpy as np
from common import kalman
from numpy.testing import assert_allclose
from scipy import optimize, signal

import fastmhe as fm

PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"


def recipe(title, *names):
    """The values of `names` after the page's opening and one section have run."""
    opening, *sections = PAGE.read_text("utf-8").split("\n## ")
    [section] = [text for text in sections if text.startswith(title + "\n")]
    scope = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", opening + section, re.DOTALL)), scope)
    return [scope[name] for name in names]


def test_dead_time_is_a_filter_of_the_past_and_a_prediction():
    history, Y, U, lag = recipe("Dead time", "history", "Y", "U", "lag")
    # The first `lag` readings are of the time before the log.
    plant = [np.array([[value]]) for value in (0.9, 1.0, 1.0, 0.0, 1.0)]
    noise = {"Q": np.array([[0.01]]), "R": np.array([[0.04]])}
    (x, P), _ = kalman(plant, Y[lag:], U[:-lag, None], **noise, x0=np.zeros(1), P0=np.eye(1))
    x, P = x[:, 0], P[:, 0, 0]
    for k in range(lag):
        x, P = 0.9 * x + U[k : k + len(x)], 0.81 * P + 0.01
    assert_allclose(history.x[lag:, 0], x, atol=1e-9)
    assert_allclose(history.P[lag:, 0, 0], P, atol=1e-9)

    plain = fm.Model.linear([[0.9]], [[1.0]], [[1.0]])
    mhe = fm.MHE(plain, horizon=10, **noise, x0=0, P0=1)
    late = []
    for k, u in enumerate(U):
        if k >= lag:
            late.append(mhe.update(Y[k], delay=lag).x[0])
        mhe.predict(u)
    assert_allclose(late, x, atol=1e-9)


def test_an_unknown_dead_time_is_the_least_squares_one():
    mhe, Y, U, recent = recipe("An unknown dead time", "mhe", "Y", "U", "recent")
    k = np.arange(len(U))

    def residuals(unknown):
        start, lag = unknown
        # U[0] is 0, like the inputs before the log.
        level = start * 0.9**k + signal.lfilter([0, 1], [1, -0.9], np.interp(k - lag, k, U))
        return np.r_[start, (lag - 4.5) / 2, (Y[:, 0] - level) / 0.2]

    best = optimize.least_squares(residuals, [0, 4.5], xtol=1e-12, ftol=1e-12)
    deviation = np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[1, 1])
    assert abs(best.x[1] - 2.6) < 3 * deviation
    smoothed = mhe.smooth(Y, recent)
    assert_allclose(smoothed.params["lag"][-1], best.x[1], atol=1e-6)
    assert_allclose(smoothed.param_variances["lag"][-1], deviation**2, rtol=1e-4)
    mhe.reset()
    history = mhe.run(Y, recent)
    assert history.ok.all() and abs(history.params["lag"][-1] - best.x[1]) < deviation


def test_correlated_noise_gives_the_filter_with_a_cross_covariance():
    history, Y, U, Q, R, S = recipe("Correlated process and sensor noise", "history", *"YUQRS")
    x, P, expected = 0.0, 1.0, []
    for y, u in zip(Y[:, 0], U, strict=True):
        innovation, weight = (0, 0) if np.isnan(y) else (y - x, 1 / (P + R))
        expected.append([x + P * weight * innovation, P - P**2 * weight])
        cross = 0.9 * P + S
        x, P = 0.9 * x + u + cross * weight * innovation, 0.81 * P + Q - cross**2 * weight
    assert np.isnan(Y).any()
    assert_allclose(np.c_[history.x[:, 0], history.P[:, 0, 0]], expected, atol=1e-9)


def test_relative_measurements_give_the_batch_solution_over_all_positions():
    history, Y, U = recipe("Measurements relative to an earlier state", "history", "Y", "U")
    for last in (0, 7, 10, 11, 58, 99):
        unit = np.eye(last + 1)
        keys = np.maximum(np.arange(last + 1) - 1, 0) // 10 * 10
        rows = np.vstack([unit[:1] / 0.5, np.diff(unit, axis=0) / 0.1, (unit - unit[keys]) / 0.05])
        values = np.r_[0, U[:last] / 0.1, Y[: last + 1, 0] / 0.05]
        covariance = np.linalg.inv(rows.T @ rows)
        assert_allclose(history.x[last, 0], (covariance @ rows.T @ values)[-1], atol=1e-8)
        assert_allclose(history.P[last, 0, 0], covariance[-1, -1], atol=1e-9)


def test_time_varying_matrices_give_the_kalman_filter():
    history, Y, A, C = recipe("Time-varying matrices", "history", *"YAC")
    plant = (A, np.zeros((2, 0)), C[:, None], np.zeros((1, 0)), np.eye(2))
    tuning = {"Q": 0.01 * np.eye(2), "R": 0.04 * np.eye(1), "x0": np.zeros(2), "P0": np.eye(2)}
    (x, P), _ = kalman(plant, Y, np.zeros((len(Y), 0)), **tuning)
    assert_allclose(history.x, x, atol=1e-9)
    assert_allclose(history.P, P, atol=1e-9)


def test_a_limited_rate_gives_bounded_least_squares():
    mhe, Y, U = recipe("A limit on a parameter's rate of change", "mhe", "Y", "U")
    # The unknowns are the first level, the first gain, and each change of the gain.
    n = len(U)
    gain = np.c_[np.zeros(n), np.tri(n)]
    level = signal.lfilter([0, 1], [1, -0.9], gain * U[:, None], axis=0)
    level[:, 0] = 0.9 ** np.arange(n)
    rows = np.vstack([np.diag([1, 1] + [1e-3**-0.5] * (n - 1)), level / 0.2])
    values = np.r_[0, 1, np.zeros(n - 1), Y[:, 0] / 0.2]
    limit = np.r_[np.inf, np.inf, np.full(n - 1, 0.01)]
    best = optimize.lsq_linear(rows, values, (-limit, limit), method="bvls", tol=1e-14)
    assert np.count_nonzero(best.active_mask) > 10
    assert_allclose(mhe.smooth(Y, U).x, np.c_[level @ best.x, gain @ best.x], atol=1e-6)

    estimates = [mhe.step(y, u) for y, u in zip(Y, U, strict=True)]
    assert max(abs(np.diff(one.trajectory[:, 1])).max() for one in estimates[1:]) < 0.01 + 1e-7
    assert abs(np.diff([one.x[1] for one in estimates[30:]])).max() > 0.02
