"""Without constraints, a linear problem has a known answer: the Kalman filter and smoother."""

import judge
import numpy as np
import pytest
from common import assert_close, kalman, linear_model, random_covariance, random_linear
from statsmodels.datasets import co2, nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import fastmhe as fm
from fastmhe._problems import PROBLEMS


def builders(horizons):
    yield fm.KalmanFilter
    yield fm.EKF
    for horizon in horizons:
        for options in ({}, {"arrival": "filtering"}, {"rti": True}):
            yield lambda model, h=horizon, o=options, **tuning: fm.MHE(
                model, horizon=h, **o, **tuning
            )


def check_all(model, tuning, Y, U, filtered, smoothed, horizons):
    for build in builders(horizons):
        estimator = build(model, **tuning)
        for history, (x, P) in (
            (estimator.smooth(Y, U), smoothed),
            (estimator.run(Y, U), filtered),
        ):
            assert history.ok.all()
            assert_close(history.x, x, 1e-8)
            sizes = np.abs(P).max(axis=(1, 2), keepdims=True)
            assert_close(history.P / sizes, P / sizes, 1e-8)


def statsmodels_answer(A, C, y, *, Q, R, x0, P0):
    smoother = KalmanSmoother(1, len(A), tolerance=0)
    smoother.bind(y.copy())
    smoother["transition"], smoother["design"], smoother["selection"] = A, C, np.eye(len(A))
    smoother["state_cov"], smoother["obs_cov"] = Q, R
    smoother.initialize_known(x0, P0)
    result = smoother.smooth()
    return [
        (
            getattr(result, f"{kind}_state").T,
            np.moveaxis(getattr(result, f"{kind}_state_cov"), 2, 0),
        )
        for kind in ("filtered", "smoothed")
    ]


def test_the_nile_against_statsmodels():
    y, one = nile.load_pandas().data["volume"].to_numpy(), np.ones((1, 1))
    tuning = {"Q": 1469.1 * one, "R": 15099 * one, "x0": np.zeros(1), "P0": 1e7 * one}
    answer = statsmodels_answer(one, one, y, **tuning)
    check_all(
        fm.Model.linear(one, None, one), tuning, y, None, *answer, [*range(1, 13), 99, 100, None]
    )


def test_co2_with_its_gaps_against_statsmodels():
    y = co2.load_pandas().data["co2"].to_numpy()
    assert np.isnan(y).sum() > 50
    c, s = np.cos(2 * np.pi / 52.18), np.sin(2 * np.pi / 52.18)
    A = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, c, s], [0, 0, -s, c]])
    C = np.array([[1.0, 0, 1, 0]])
    tuning = {"Q": np.diag([1e-2, 1e-6, 1e-3, 1e-3]), "R": np.array([[0.1]])}
    tuning |= {"x0": np.array([316.0, 0, 0, 0]), "P0": np.diag([100, 0.01, 10, 10])}
    answer = statsmodels_answer(A, C, y, **tuning)
    check_all(fm.Model.linear(A, None, C), tuning, y, None, *answer, [1, 5, 30])


@pytest.mark.parametrize(
    ("nx", "ny", "nw"), [(1, 1, 1), (3, 2, 2), (2, 5, 4), (7, 3, 7), (13, 10, 4)]
)
def test_random_systems_with_full_covariances_and_gaps(nx, ny, nw):
    matrices, tuning, Y, U = random_linear(np.random.default_rng(nx), nx, 2, ny, nw)
    answer = kalman(matrices, Y, U, **tuning)
    check_all(linear_model(matrices), tuning, Y, U, *answer, [1, 2, 7, None])


@pytest.mark.parametrize("singular", ["Q", "P0", "both"])
def test_singular_covariances(singular):
    rng = np.random.default_rng(5)
    matrices, tuning, Y, U = random_linear(rng, nw=3, samples=12)
    tuning |= {"Q": {"Q": random_covariance(rng, 3, 1)}, "P0": {"P0": random_covariance(rng, 3, 2)},
               "both": {"Q": np.zeros((3, 3)), "P0": np.diag([1.0, 0, 0])}}[singular]  # fmt: skip
    (x, P), _ = kalman(matrices, Y, U, **tuning)
    for build in builders([1, 4]):
        history = build(linear_model(matrices), **tuning).run(Y, U)
        assert_close(history.x, x, 1e-8)
        assert_close(history.P, P, 1e-8)


def test_the_trajectory_is_the_smoothed_window():
    matrices, tuning, Y, U = random_linear(np.random.default_rng(1))
    mhe = fm.MHE(linear_model(matrices), horizon=6, **tuning)
    mhe.run(Y[:-1], U[:-1])
    assert_close(
        mhe.update(Y[-1], U[-1]).trajectory, kalman(matrices, Y, U, **tuning)[1][0][-7:], 1e-9
    )


@pytest.mark.parametrize("clip", [None, (0, None)])
def test_the_ekf_against_its_textbook_form(clip):
    problem = PROBLEMS["reactor"]
    Y = problem.simulate(1, 6 if clip else 60)[1]  # Clipped, it soon blows up.
    tuning = {name: problem.settings[name] for name in ("Q", "R", "x0", "P0")}
    history = fm.EKF(problem.model(), **tuning, clip=clip).run(Y)
    f, h = judge.functions(problem.f, problem.h, 3, params=problem.params, dt=problem.dt)
    x, P, u = np.array(tuning["x0"], float), tuning["P0"] * np.eye(3), np.zeros(0)
    for k, y in enumerate(Y):
        C = judge.jacobian(h, 0, x, u)
        gain = P @ C.T / (C @ P @ C.T + tuning["R"])
        x, P = x + gain @ (y - h(x, u).full().ravel()), P - gain @ C @ P
        x = np.maximum(x, 0) if clip else x
        assert_close(history.x[k], x, 1e-8)
        assert_close(history.P[k], P, 1e-8)
        A = judge.jacobian(f, 0, x, u)
        x, P = f(x, u).full().ravel(), A @ P @ A.T + tuning["Q"] * np.eye(3)


def test_forecast_and_predict_run_the_model_and_change_nothing_else():
    matrices, tuning, Y, U = random_linear(np.random.default_rng(2))
    A, B = matrices[:2]
    for build in builders([3]):
        ours, untouched = (build(linear_model(matrices), **tuning) for _ in range(2))
        for y, u in zip(Y[:8], U, strict=False):
            x = ours.update(y, u).x
            ahead = ours.forecast(U[:2])
            assert_close(ahead, [A @ x + B @ U[0], A @ (A @ x + B @ U[0]) + B @ U[1]], 1e-12)
            ours.smooth(Y, U)
            predicted = ours.predict(u)
            assert_close(predicted, A @ x + B @ u, 1e-12)
            assert_close(ours.forecast(steps=1), [A @ predicted + B @ u], 1e-12)
            assert np.array_equal(untouched.step(y, u).x, x)
