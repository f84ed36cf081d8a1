"""Gaps in the data of unstable plants, and the zero arrival cost, against exact references."""

import copy

import numpy as np
import pytest
from common import assert_sound, exact_filter
from scipy.optimize import lsq_linear

import fastmhe as fm

# One unstable mode, and one so slow that what was known of it matters after any of these gaps.
SKEWED = np.array([[1.2, 0.3], [-0.4, 1.0]])
SLOW_AND_UNSTABLE = SKEWED @ np.diag([1.26, 0.999]) @ np.linalg.inv(SKEWED), np.array([[1.0, 0.5]])
MIXED = np.random.default_rng(0).normal(size=(5, 4))
MODES = np.array([[1.3, 0.4, 0, 0], [-0.4, 1.3, 0, 0], [0, 0, 1.1, 0], [0, 0, 0, 0.995]])
THREE_UNSTABLE = MIXED[:4] @ MODES @ np.linalg.inv(MIXED[:4]), MIXED[4:]
OSCILLATOR = 1.5 * MODES[:2, :2], np.eye(1, 2)
TUNING = {"Q": 1e-3, "R": 1.0, "x0": 0, "P0": 1.0}


def log_with_gap(gap, after=15):
    Y = np.random.default_rng(gap).normal(size=(12 + gap + after, 1))
    Y[12 : 12 + gap] = np.nan
    return Y


def exact(plant, Y):
    return exact_filter(*plant, Y, TUNING["Q"], TUNING["R"], TUNING["P0"])


def assert_exact(history, x, deviations):
    assert_sound(history)
    assert (np.abs(history.x - x) / deviations).max() < 1e-5
    np.testing.assert_allclose(np.sqrt(np.einsum("kii->ki", history.P)), deviations, rtol=1e-5)


@pytest.mark.parametrize("first", range(1, 301, 50))
def test_every_length_of_gap(first):
    model = fm.Model.linear(SLOW_AND_UNSTABLE[0], None, SLOW_AND_UNSTABLE[1])
    options = [{"horizon": horizon} for horizon in (1, 10, 70, None)]
    options += [{"horizon": 10, "arrival": "filtering"}, {"horizon": 10, "rti": True}]
    estimators = [
        fm.KalmanFilter(model, **TUNING),
        *(fm.MHE(model, **o, **TUNING) for o in options),
    ]
    for gap in range(first, first + 50):
        Y = log_with_gap(gap)
        expected = exact(SLOW_AND_UNSTABLE, Y)
        for estimator in estimators:
            estimator.reset()
            assert_exact(estimator.run(Y), *expected)
        assert_exact(estimators[0].smooth(Y), *dense_smoother(*SLOW_AND_UNSTABLE, Y, 1e-3, 1, 1))


@pytest.mark.parametrize("gap", [70, 130, 300])
@pytest.mark.parametrize("horizon", [0, 3])
@pytest.mark.parametrize("known_to_be_linear", [True, False])
@pytest.mark.parametrize("plant", [THREE_UNSTABLE, OSCILLATOR], ids=["mixed", "oscillator"])
def test_modes_that_one_sensor_finds_again_one_by_one(plant, gap, horizon, known_to_be_linear):
    (A, C), Y = plant, log_with_gap(gap)
    model = fm.Model.linear(A, None, C)
    if not known_to_be_linear:
        model = fm.Model.discrete(
            lambda x, u, p: A @ x, lambda x, u, p: C @ x, states=len(A), trace=False,
            f_jacobian=lambda x, u, p: A, h_jacobian=lambda x, u, p: C,
        )  # fmt: skip
    ours = fm.MHE(model, horizon=horizon, **TUNING) if horizon else fm.EKF(model, **TUNING)
    assert_exact(ours.run(Y), *exact(plant, Y))


@pytest.mark.parametrize("horizon", [0, 5])
def test_a_run_is_saved_and_continued_on_its_clock_in_the_middle_of_a_gap(horizon, tmp_path):
    model, Y = fm.Model.linear(SLOW_AND_UNSTABLE[0], None, SLOW_AND_UNSTABLE[1]), log_with_gap(250)
    first, second = (
        fm.MHE(model, horizon=horizon, **TUNING) if horizon else fm.KalmanFilter(model, **TUNING)
        for _ in range(2)
    )
    t = np.arange(len(Y), dtype=float)
    first.run(Y[:200], t=t[:200])
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    x, deviations = exact(SLOW_AND_UNSTABLE, Y)
    assert_exact(second.run(Y[200:], t=t[200:]), x[200:], deviations[200:])


def excess_over_bounded_least_squares(seed):
    """A window too short to determine its states, with active bounds and any P0."""
    rng, n, N = np.random.default_rng(seed), 3 + seed % 4, 1 + seed % 3
    P0, R, Q = rng.choice([1e-6, 1, 1e4, 1e8]), rng.choice([1e-2, 1e-6]), rng.choice([0.1, 1e-4])
    bounds = [(-0.5, 0.5), (0, np.inf)][rng.integers(2)]
    A, C = rng.normal(size=(n, n)), rng.normal(size=(1, n))
    if rng.integers(2):
        A[:-1, -1] = C[0, -1] = 0
    A *= 0.95 / abs(np.linalg.eigvals(A)).max()
    model = fm.Model.linear(A, None, C)
    Y = model.simulate(rng.uniform(-1, 1, n), steps=10, Q=Q, R=R, rng=seed)[1]
    mhe = fm.MHE(model, horizon=N, Q=Q, R=R, x0=0, P0=P0, x_bounds=bounds, arrival="zero")
    steps = np.kron(np.eye(N, N + 1, 1), np.eye(n)) - np.kron(np.eye(N, N + 1), A)
    M = np.vstack([steps / Q**0.5, np.kron(np.eye(N + 1), C) / R**0.5])
    for k, y in enumerate(Y):
        estimate = mhe.step(y)
        if not estimate.ok:
            yield np.inf
        elif k > N:
            b = np.r_[np.zeros(N * n), Y[k - N : k + 1, 0] / R**0.5]
            best = lsq_linear(M, b, bounds, method="bvls", tol=1e-14).cost
            yield np.sum((M @ estimate.trajectory.ravel() - b) ** 2) / 2 - (1 + 1e-6) * best


def test_the_zero_arrival_cost_where_the_window_cannot_determine_the_states():
    excess = np.array([e for seed in range(300) for e in excess_over_bounded_least_squares(seed)])
    assert excess[np.isfinite(excess)].max() < 1e-4
    # A solution millions of deviations away can be out of reach, which the status must then say.
    assert np.isinf(excess).mean() < 0.002


@pytest.mark.parametrize("horizon", [0, 3, None])
def test_a_state_that_starts_all_but_known_is_not_taken_for_lost(horizon):
    model = fm.Model.linear([[1, 1], [0, 1]], None, [[1, 0]])
    Y = 1e3 + 50 * np.arange(20.0) + np.random.default_rng(0).normal(size=20)
    Y[[1, 2, 3, 8, 9]] = np.nan
    found, expected = (
        fm.MHE(model, horizon=horizon, **tuning).run(Y)
        if horizon != 0
        else fm.KalmanFilter(model, **tuning).run(Y)
        for tuning in ({"Q": [0, 1], "R": 1, "x0": [1e3, 0], "P0": [p, 1e4]} for p in (1e-24, 0))
    )
    np.testing.assert_allclose(found.x, expected.x, atol=1e-8)
    np.testing.assert_allclose(found.P, expected.P, atol=1e-8)


def test_a_wide_P0_does_not_hide_a_gap():
    A, C = np.array([[1.2, 0.3], [0.1, 0.8]]), np.array([[1.0, 0.5]])
    Y = np.random.default_rng(0).normal(size=(190, 1))
    Y[20:170] = np.nan
    ours = fm.MHE(fm.Model.linear(A, None, C), horizon=None, Q=0.1, R=1, x0=0, P0=1e12).run(Y)
    np.testing.assert_allclose(ours.x[170:], exact_filter(A, C, Y, 0.1, 1, 1e12)[0][170:], 0, 1e-7)


@pytest.mark.parametrize("P0", [1, 1e12])
def test_the_zero_arrival_cost_with_active_bounds_forgets_P0(P0):
    A, C, N = np.array([[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 0.9]]), np.eye(1, 3), 5
    steps = np.kron(np.eye(N, N + 1, 1), np.eye(3)) - np.kron(np.eye(N, N + 1), A)
    M = np.vstack([np.kron(np.eye(N + 1), C) / 0.1, steps / 0.03])
    Y = 0.1 * np.random.default_rng(0).normal(size=60)
    options = {"Q": 0.03**2, "R": 0.1**2, "x0": 0, "x_bounds": (0, None), "arrival": "zero"}
    history = fm.MHE(fm.Model.linear(A, None, C), horizon=N, P0=P0, **options).run(Y)
    assert history.ok.all()
    for k in range(N + 1, len(Y)):
        data = np.pad(Y[k - N : k + 1] / 0.1, (0, 3 * N))
        expected = lsq_linear(M, data, (0, np.inf), method="bvls", tol=1e-14).x[-3:]
        np.testing.assert_allclose(history.x[k], expected, atol=1e-6)


def dense_smoother(A, C, Y, Q, R, P0):
    """The states and their deviations from the normal equations, which a gap does not harm."""
    n, samples = len(A), len(Y)
    steps = np.kron(np.eye(samples - 1, samples, 1), np.eye(n))
    steps -= np.kron(np.eye(samples - 1, samples), A)
    outputs = np.kron(np.eye(samples), C)[~np.isnan(Y.ravel())]
    information = steps.T @ steps / Q + outputs.T @ outputs / R
    information[:n, :n] += np.eye(n) / P0
    covariance = np.linalg.inv(information)
    x = covariance @ outputs.T @ Y[~np.isnan(Y)] / R
    return x.reshape(-1, n), np.sqrt(np.diag(covariance)).reshape(-1, n)


@pytest.mark.parametrize("gap", [60, 100, 130, 300])
@pytest.mark.parametrize("growth", [1.2, 20])
@pytest.mark.parametrize("missing", [[0], [0, 1]])
def test_smoothing_crosses_a_long_gap_of_an_unstable_plant(gap, growth, missing):
    A, C = np.array([[growth, 0.3], [0, 0.8]]), np.array([[1.0, 0.5], [0, 1]])
    Y = np.random.default_rng(0).normal(size=(gap + 40, 2))
    Y[20 : 20 + gap, missing] = np.nan
    history = fm.KalmanFilter(fm.Model.linear(A, None, C), Q=0.1, R=1, x0=0, P0=1).smooth(Y)
    assert_sound(history)
    x, deviations = dense_smoother(A, C, Y, 0.1, 1.0, 1.0)
    np.testing.assert_allclose(history.x, x, atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.einsum("kii->ki", history.P)), deviations, rtol=1e-7)


@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
@pytest.mark.parametrize("options", [{}, {"x_bounds": (None, [np.inf, 1e300])}, {"rti": True}])
def test_a_gap_moves_out_of_the_window_and_through_a_copy(arrival, options):
    A, C = np.array([[2.0, 0.3], [0.1, 0.8]]), np.array([[1.0, 0.5]])
    Y = np.random.default_rng(0).normal(size=(200, 1))
    Y[20:90] = np.nan
    model = fm.Model.linear(A, None, C)
    ours = fm.MHE(model, horizon=80, Q=0.1, R=1, x0=0, P0=1, arrival=arrival, **options)
    ours.run(Y[:95])
    history = copy.copy(ours).run(Y[95:])
    assert_sound(history)
    np.testing.assert_allclose(history.x, exact_filter(A, C, Y, 0.1, 1.0, 1.0)[0][95:], atol=1e-7)


def test_a_sensor_that_barely_sees_one_of_several_wide_directions():
    C, truth = np.array([[1, 1e-9, 1e-12], [0.3, 1, 1e-9], [0.2, 0.6, 0.8]]), [7e6, 3e5, -2e5]
    kf = fm.KalmanFilter(fm.Model.linear(np.eye(3), None, C), Q=1, R=1e-4, x0=0, P0=1e20)
    np.testing.assert_allclose(kf.update(C @ truth).x, truth, rtol=0, atol=1e-6)
