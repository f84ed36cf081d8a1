"""Units and extreme covariances."""

import copy

import mpmath
import numpy as np
import pytest
from common import estimator, linear_model, random_linear
from scipy.optimize import lsq_linear

import fastmhe as fm
from fastmhe._problems import PROBLEMS


def assert_sound(history):
    assert history.ok.all()
    assert np.array_equal(history.P, history.P.transpose(0, 2, 1))
    deviations = np.sqrt(np.diagonal(history.P, axis1=1, axis2=2)) + 1e-300
    correlations = history.P / deviations[:, :, None] / deviations[:, None, :]
    assert np.linalg.eigvalsh(correlations).min() > -1e-8


@pytest.mark.parametrize("name", ["reactor", "cart", "one_sided", "chain12"])
@pytest.mark.parametrize(
    "options", [{}, {"arrival": "zero"}, {"v_loss": fm.Huber(1)}, {"rti": True}], ids=str
)
def test_units_do_not_matter(name, options):
    problem = PROBLEMS[name]
    _, Y, U = problem.simulate(0, 60)
    plain, settings = estimator(name, **options).run(Y, U), problem.settings
    for unit in (np.geomspace(1e-6, 1e6, problem.nx), np.geomspace(1e6, 1e-6, problem.nx)):
        model = fm.Model.discrete(
            lambda x, u, p, unit=unit: unit * problem.advance(x / unit, u),
            lambda x, u, p, unit=unit: 1e5 * problem.measure(x / unit, u),
            states=problem.nx, inputs=problem.nu, G=unit[:, None] * problem.noise_gain,
        )  # fmt: skip
        scaled = {
            "x0": unit * settings["x0"],
            "P0": unit**2 * settings["P0"],
            "R": 1e10 * settings["R"],
        }
        history = fm.MHE(model, **settings | scaled | options).run(1e5 * Y, U)
        assert_sound(history)
        np.testing.assert_allclose(history.x / unit, plain.x, atol=1e-4)


def exact_filter(A, C, Y, Q, R, P0):
    """The Kalman filter from zero, in 200 digits, for scalar Q, R and P0."""
    with mpmath.workdps(200):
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


@pytest.mark.parametrize(("P0", "R"), [(1e12, 1.0), (1.0, 1e-12), (1e12, 1e-12)])
@pytest.mark.parametrize("horizon", [0, 1, 6])
def test_extreme_covariances_against_exact_arithmetic(P0, R, horizon):
    (A, _, C, _, _), *_ = random_linear(np.random.default_rng(0), nx=3, ny=1)
    model, tuning = fm.Model.linear(A, None, C), {"Q": 1e-2, "R": R, "x0": 0, "P0": P0}
    Y = model.simulate([1, 2, 3], steps=25, Q=1e-2, R=R, rng=0)[1]
    ours = fm.MHE(model, horizon=horizon, **tuning) if horizon else fm.KalmanFilter(model, **tuning)
    x, deviations = exact_filter(A, C, Y, 1e-2, R, P0)
    history = ours.run(Y)
    assert_sound(history)
    assert_sound(ours.smooth(Y))
    assert (np.abs(history.x - x) / deviations).max() < 1e-7
    np.testing.assert_allclose(
        np.sqrt(np.diagonal(history.P, axis1=1, axis2=2)), deviations, rtol=1e-7
    )


@pytest.mark.parametrize(("P0", "R"), [(1e12, 1e-3), (0.5, 1e-12), (1e12, 1e-12)])
@pytest.mark.parametrize("name", ["cart", "reactor"])
def test_extreme_covariances_on_nonlinear_plants(name, P0, R):
    problem = PROBLEMS[name]
    X, _, U = problem.simulate(0, 100)
    Y = np.array([problem.measure(x, np.zeros(problem.nu)) for x in X])
    Y += np.sqrt(R) * np.random.default_rng(0).normal(size=Y.shape)
    history = estimator(name, P0=P0, R=R).run(Y, U)
    assert_sound(history)
    deviations = np.sqrt(np.diagonal(history.P, axis1=1, axis2=2))
    assert (np.abs(history.x - X) / deviations)[60:].max() < 5


@pytest.mark.parametrize("gap", [30, 100, 300])
@pytest.mark.parametrize("horizon", [0, 1, 10, 70, None])
def test_an_unstable_plant_with_a_long_gap(gap, horizon):
    A, C = np.array([[1.2, 0.3], [0.1, 0.8]]), np.array([[1.0, 0.5]])
    Y = np.random.default_rng(0).normal(size=(gap + 60, 1))
    Y[20 : 20 + gap] = np.nan
    model, tuning = fm.Model.linear(A, None, C), {"Q": 0.1, "R": 1.0, "x0": 0, "P0": 1.0}
    ours = (
        fm.KalmanFilter(model, **tuning)
        if horizon == 0
        else fm.MHE(model, horizon=horizon, **tuning)
    )
    x, deviations = exact_filter(A, C, Y, 0.1, 1.0, 1.0)
    history = ours.run(Y)
    assert_sound(history)
    errors = np.abs(history.x - x) / deviations
    # After a growth of 1e30, a float64 prior has no digits left for the stable direction.
    assert errors.max() < 1e-5 if gap <= 100 or horizon is None else errors[-20:].max() < 0.01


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


def test_a_wide_P0_does_not_delay_the_bridge():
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


@pytest.mark.parametrize("R", [1e-6, 1e-12])
def test_l1_on_both_noises_follows_a_precise_sensor(R):
    Y = np.random.default_rng(0).normal(size=20).cumsum()
    options = {"Q": 1, "R": R, "x0": 0, "P0": 1, "v_loss": fm.L1(), "w_loss": fm.L1()}
    history = fm.MHE(fm.Model.linear(1, None, 1), horizon=10, **options).run(Y)
    np.testing.assert_allclose(history.x[:, 0], Y, rtol=0, atol=1e-10)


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
def test_smoothing_bridges_a_long_gap_of_an_unstable_plant(gap, growth, missing):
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
def test_a_bridged_gap_moves_out_of_the_window_and_through_a_copy(arrival, options):
    A, C = np.array([[2.0, 0.3], [0.1, 0.8]]), np.array([[1.0, 0.5]])
    Y = np.random.default_rng(0).normal(size=(200, 1))
    Y[20:90] = np.nan
    model = fm.Model.linear(A, None, C)
    ours = fm.MHE(model, horizon=80, Q=0.1, R=1, x0=0, P0=1, arrival=arrival, **options)
    ours.run(Y[:95])
    history = copy.copy(ours).run(Y[95:])
    assert_sound(history)
    np.testing.assert_allclose(history.x, exact_filter(A, C, Y, 0.1, 1.0, 1.0)[0][95:], atol=1e-7)


def test_a_long_smoothing_problem_with_unstable_dynamics():
    matrices, tuning, Y, U = random_linear(np.random.default_rng(3), nx=6, nw=6, samples=3000)
    kf = fm.KalmanFilter(linear_model((1.5 * matrices[0], *matrices[1:])), **tuning)
    smoothed, filtered = kf.smooth(Y, U), kf.run(Y, U)
    assert_sound(smoothed)
    np.testing.assert_allclose(smoothed.x[-1], filtered.x[-1], rtol=1e-8)
