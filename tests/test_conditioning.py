"""Units and extreme covariances."""

import numpy as np
import pytest
from common import assert_sound, estimator, exact_filter, linear_model, random_linear

import fastmhe as fm
from fastmhe._problems import PROBLEMS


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


@pytest.mark.parametrize(
    ("P0", "R"), [(1e12, 1.0), (1.0, 1e-12), (1e12, 1e-12), (1e30, 1.0), (1e60, 1.0)]
)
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


@pytest.mark.parametrize("R", [1e-6, 1e-12])
def test_l1_on_both_noises_follows_a_precise_sensor(R):
    Y = np.random.default_rng(0).normal(size=20).cumsum()
    options = {"Q": 1, "R": R, "x0": 0, "P0": 1, "v_loss": fm.L1(), "w_loss": fm.L1()}
    history = fm.MHE(fm.Model.linear(1, None, 1), horizon=10, **options).run(Y)
    np.testing.assert_allclose(history.x[:, 0], Y, rtol=0, atol=1e-10)


def test_a_long_smoothing_problem_with_unstable_dynamics():
    matrices, tuning, Y, U = random_linear(np.random.default_rng(3), nx=6, nw=6, samples=3000)
    kf = fm.KalmanFilter(linear_model((1.5 * matrices[0], *matrices[1:])), **tuning)
    smoothed, filtered = kf.smooth(Y, U), kf.run(Y, U)
    assert_sound(smoothed)
    np.testing.assert_allclose(smoothed.x[-1], filtered.x[-1], rtol=1e-8)
