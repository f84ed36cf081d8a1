import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from statsmodels.datasets import nile
from statsmodels.tsa.stattools import acf

import fastmhe as fm

LEVEL = fm.Model.linear(1.0, None, 1.0)
A, C = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[1.0, 0.0], [0.5, 1.0]])
PAIR = fm.Model.linear(A, None, C)
START = {"x0": 0, "P0": 1}


@pytest.mark.parametrize("start", [(1000, 10000), (1, 1), (1e-4, 1e8), (1e9, 1e-3)])
def test_the_nile_from_any_start(start):
    flow = nile.load().data["volume"]
    fit = fm.tune(LEVEL, flow, Q=start[0], R=start[1], x0=1000, P0=1e9)
    assert fit.converged
    assert_allclose([fit.Q.item(), fit.R.item()], [1469.1, 15099], rtol=0.01)


def log_likelihood(Y, Q, R):
    """A textbook Kalman filter for PAIR."""
    x, P, total = np.zeros(2), np.eye(2), 0.0
    for y in Y:
        seen = ~np.isnan(y)
        if seen.any():
            H, error = C[seen], (y - C @ x)[seen]
            S = H @ P @ H.T + R[np.ix_(seen, seen)]
            total += multivariate_normal.logpdf(error, cov=S)
            K = P @ H.T @ np.linalg.inv(S)
            x, P = x + K @ error, P - K @ S @ K.T
        x, P = A @ x, A @ P @ A.T + Q
    return total


def test_correlated_noise_with_gaps_maximises_an_independent_likelihood():
    _, Y = PAIR.simulate(0, steps=150, Q=[0.3, 0], R=[[1, 0.4], [0.4, 0.5]], rng=1)
    Y[np.random.default_rng(1).random(Y.shape) < 0.1] = np.nan
    fit = fm.tune(PAIR, Y, Q=[1, 0], R=[[1, -0.1], [-0.1, 1]], **START)
    assert np.count_nonzero(fit.Q) == 1
    best = log_likelihood(Y, fit.Q, fit.R)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-8)
    for i, j in ((0, 0), (0, 1), (1, 1)):
        for factor in (0.98, 1.02):
            R = fit.R.copy()
            R[i, j] = R[j, i] = factor * R[i, j]
            assert log_likelihood(Y, fit.Q, R) < best
            assert log_likelihood(Y, factor * fit.Q, fit.R) < best


def test_irregular_times_agree_with_the_joint_density_of_a_random_walk():
    rng = np.random.default_rng(2)
    t = np.cumsum(rng.uniform(0.1, 4, 80))
    y = np.cumsum(rng.normal(size=80) * np.sqrt(np.diff(t, prepend=0))) + rng.normal(size=80)

    def cost(logs):
        q, r = np.exp(logs)
        covariance = 1 + q * np.minimum.outer(t - t[0], t - t[0]) + r * np.eye(80)
        return -multivariate_normal.logpdf(y, cov=covariance)

    walk = fm.Model.continuous(lambda x, u, p: 0 * x, lambda x, u, p: x, states=1, dt=1.0)
    fit = fm.tune(walk, y, t=t, Q=10, R=0.1, **START)
    assert_allclose([fit.Q.item(), fit.R.item()], np.exp(minimize(cost, [0, 0]).x), rtol=2e-3)


def test_a_nonlinear_model_with_an_unknown_parameter():
    def pendulum(gravity):
        return fm.Model.continuous(
            lambda x, u, p: [x[1], u[0] - p["g"] * np.sin(x[0]) - 0.3 * x[1]],
            lambda x, u, p: x[:1],
            states=2,
            inputs=1,
            params={"g": gravity},
            G=[0, 1],
            dt=0.1,
        )

    U = 3 * np.sin(np.arange(3000) / 7)
    _, Y = pendulum(9.81).simulate(0, U, Q=4e-3, R=1e-4, rng=3)
    fit = fm.tune(pendulum(8), Y, U, Q=1, R=1, x0=0, P0=0.01, estimate={"g": fm.Parameter(4)})
    assert_allclose([fit.Q.item(), fit.R.item()], [4e-3, 1e-4], rtol=0.15)


def test_tune_refuses_what_it_cannot_fit():
    with pytest.raises(ValueError, match="2 measurements, too few"):
        fm.tune(LEVEL, [1, np.nan, 2], Q=1, R=1, **START)
    with pytest.raises(ValueError, match="R holds the variance 0"):
        fm.tune(LEVEL, np.ones(9), Q=1, R=0, **START)
    broken = fm.Model.discrete(lambda x, u, p: np.log(-1 - x**2), lambda x, u, p: x, states=1)
    with pytest.raises(ValueError, match="The filter fails"):
        fm.tune(broken, np.ones(9), Q=1, R=1, **START)


def report(Y, Q=0.1, R=1.0):
    return fm.MHE(PAIR, horizon=3, Q=Q, R=R, **START).run(Y).report()


def simulated(seed=0):
    return PAIR.simulate(0, steps=500, Q=0.1, R=1.0, rng=seed)[1]


def test_the_right_noise_is_seldom_faulted():
    assert sum(not report(simulated(seed)).ok for seed in range(40)) <= 1


def test_the_figures_are_those_of_the_innovations():
    history = fm.KalmanFilter(PAIR, Q=1e-3, R=1, **START).run(simulated())
    values, fit = history.innovation[:, 1], history.report().innovations["y1"]
    correlation = max(acf(values, nlags=10)[1:], key=abs)
    figures = [fit.samples, fit.size, fit.bias, fit.correlation]
    assert_allclose(figures, [500, np.sqrt(np.mean(values**2)), values.mean(), correlation])


@pytest.mark.parametrize(
    ("change", "noise", "finding"),
    [
        (0, {"Q": 0.025, "R": 0.25}, "Raise Q or R"),
        (0, {"Q": 0.4, "R": 4.0}, "Lower Q or R"),
        (0, {"Q": 1e-4, "R": 1.5}, "Raise Q against R"),
        (0, {"Q": 2.0, "R": 0.01}, "lower Q against R"),
        (20 * 0.9 ** np.arange(500)[:, None], {}, "y0: the first measurement .* raise P0"),
        ([0, 1.5], {}, "y1: measurements are above"),
        (30.0 * (np.arange(500) % 100 == 50)[:, None] * [0, 1], {}, "y1: 5 of 500 .* outliers"),
    ],
)
def test_each_misfit_is_named(change, noise, finding):
    result = report(simulated() + change, **noise)
    assert not result.ok
    assert re.search(finding, str(result))


def test_a_smoothed_log_says_that_it_has_no_innovations():
    result = fm.KalmanFilter(PAIR, Q=0.1, R=1, **START).smooth(simulated()).report()
    assert result.findings == ["smooth() leaves no innovations. Use run() to check Q and R."]


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("kind", [fm.EKF, fm.MHE])
def test_parameters_that_are_unexcited_or_only_seen_as_a_product(kind, unit):
    def plant(**params):
        return fm.Model.discrete(
            lambda x, u, p: p["a"] * x + p["b"] / unit * p["c"] * u[0] + p["idle"] * u[1],
            lambda x, u, p: x,
            states=1,
            inputs=2,
            params=params,
        )

    U = np.random.default_rng(0).normal(size=(300, 2)) * [1, 0]
    _, Y = plant(a=0.8, b=2 * unit, c=1.5, idle=1).simulate(0, U, Q=1e-3, R=1e-3, rng=0)
    model = plant(a=0.5, b=unit, c=1, idle=1)
    unknown = {"a": 0.1, "b": unit**2, "c": 0.04, "idle": 1}

    def undetermined(*names):
        options = {"horizon": 5} if kind is fm.MHE else {}
        options["estimate"] = {name: fm.Parameter(unknown[name]) for name in names}
        return kind(model, Q=1e-3, R=1e-3, **START, **options).run(Y, U).report().undetermined

    assert undetermined("a", "b", "c", "idle") == [("b", "c"), ("idle",)]
    assert undetermined("a", "b") == []


def test_states_that_are_unseen_or_only_seen_as_a_sum():
    names = ["level", "bias", "seen", "hidden"]
    model = fm.Model.linear(np.diag([1, 1, 0.5, 0.9]), None, [1, 1, 1, 0], states=names)
    _, Y = model.simulate(1, steps=200, Q=0.01, R=0.1, rng=0)
    result = fm.KalmanFilter(model, Q=0.01, R=0.1, x0=1, P0=[1, 1, 1e-9, 1]).run(Y).report()
    assert result.undetermined == [("level", "bias"), ("hidden",)]
    assert "level and bias only in combination" in str(result)
