"""Q and R per row and per call, and sensors without noise, against the Kalman filter."""

import copy

import numpy as np
import pandas as pd
import pytest
from common import assert_close, kalman, linear_model, random_covariance, random_linear
from scipy import linalg, optimize, stats

import fastmhe as fm


def noise_inside(matrices):
    A, B, C, D, G = matrices
    return fm.Model.discrete(
        lambda x, u, p, w: A @ x + B @ u + G @ w,
        lambda x, u, p: C @ x + D @ u,
        states=len(A),
        inputs=1,
        noises=G.shape[1],
    )


def window(**options):
    return lambda m, tuning: fm.MHE(linear_model(m), **{"horizon": 3} | options, **tuning)


ESTIMATORS = {
    "filter": lambda m, tuning: fm.KalmanFilter(linear_model(m), **tuning),
    "filter with noise inside": lambda m, tuning: fm.EKF(noise_inside(m), **tuning),
    "window": window(),
    "noise inside": lambda m, tuning: fm.MHE(noise_inside(m), horizon=3, **tuning),
    "full": window(horizon=None),
    "rti": window(rti=True),
    "filtering": window(arrival="filtering"),
    "idle bounds": window(w_bounds=(-1e3, 1e3), x_bounds=(-1e3, 1e3)),
    "idle losses": window(w_loss=fm.Huber(1e3), v_loss=fm.Huber(1e3)),
    "homotopy": window(homotopy=fm.Homotopy(linear_f=lambda x, u, p, y: x / 2)),
    "mixture": lambda m, tuning: fm.MultiModelMHE([linear_model(m)] * 2, horizon=3, **tuning),
}


def rows_of(form, rng, count):
    """As the user gives them, and as matrices."""
    if form == "matrices":
        return (np.array([random_covariance(rng, 2) for _ in range(count)]),) * 2
    given = rng.uniform(0.1, 3, (count, 2) if form == "variances" else count)
    return given, given.reshape(count, -1, 1) * np.eye(2)


@pytest.mark.parametrize("correlated", [True, False])
@pytest.mark.parametrize("form", ["scalars", "variances", "matrices"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_noise_by_row_and_by_call_equals_the_kalman_filter(name, form, correlated, tmp_path):
    rng = np.random.default_rng(1)
    matrices, tuning, Y, U = random_linear(rng, samples=24)
    if not correlated:
        tuning |= {key: np.diag(np.diag(tuning[key])) for key in "QR"}
    (Q, all_Q), (R, all_R) = rows_of(form, rng, 24), rows_of(form, rng, 24)
    (_, _), (smoothed, _) = kalman(matrices, Y, U, **tuning | {"Q": all_Q, "R": all_R})
    estimator = ESTIMATORS[name](matrices, tuning)
    assert_close(estimator.smooth(Y, U, Q=Q, R=R).x, smoothed, 1e-7)

    # The estimator's own, then by row, by call after a restore, and its own again.
    for rows in (slice(4), slice(20, None)):
        all_Q[rows], all_R[rows] = tuning["Q"], tuning["R"]
    (x, P), _ = kalman(matrices, Y, U, **tuning | {"Q": all_Q, "R": all_R})
    found = [estimator.run(Y[:4], U[:4]), estimator.run(Y[4:12], U[4:12], Q=Q[4:12], R=R[4:12])]
    estimator.save(tmp_path / "state.npz")
    estimator = ESTIMATORS[name](matrices, tuning)
    estimator.restore(tmp_path / "state.npz")
    found += [estimator.step(Y[k], U[k], Q=Q[k], R=R[k]) for k in range(12, 16)]
    for k in range(16, 20):
        found.append(estimator.update(Y[k], U[k], R=R[k]))
        estimator.predict(Q=Q[k])
    found.append(copy.copy(estimator).run(Y[20:], U[20:]))
    assert all(np.all(result.ok) for result in found)
    assert_close(np.vstack([result.x for result in found]), x, 1e-7)
    assert_close(found[-1].P, P[20:], 1e-7)

    A, B, _, _, G = matrices
    predicted, spread = x @ A.T + U @ B.T, A @ P @ A.T + G @ all_Q @ G.T
    w = all_Q[:-1] @ G.T @ np.linalg.solve(spread[:-1], (x[1:] - predicted[:-1])[..., None])
    assert_close(np.vstack([result.w for result in found]), [[0, 0], *w[..., 0]], 1e-6)


def test_a_given_Q_is_not_scaled_by_its_step_even_when_the_next_log_tells_it():
    model = fm.Model.continuous(lambda x, u, p: [0], lambda x, u, p: x, states=1, dt=1.0)
    for horizon in (0, 3):
        tuning = {"Q": 1, "R": 1, "x0": 0, "P0": 1}
        estimator = fm.MHE(model, horizon=3, **tuning) if horizon else fm.EKF(model, **tuning)
        first = estimator.run([np.nan] * 3, t=[0, 5, 5], Q=[0.1, 7, 0.3])
        second = estimator.run([np.nan] * 2, t=[9, 11])
        assert [*first.P.ravel(), *second.P.ravel()] == pytest.approx([1, 1.1, 1.1, 1.4, 3.4])


@pytest.mark.parametrize("homotopy", [None, fm.Homotopy(linear_f=lambda x, u, p, y: 0 * x)])
def test_bounds_on_noises_whose_correlations_change(homotopy):
    rng = np.random.default_rng(0)
    Q, Y = np.array([random_covariance(rng, 2) for _ in range(6)]), 2 * rng.normal(size=(6, 2))
    model = fm.Model.linear(np.eye(2), None, np.eye(2))
    mhe = fm.MHE(model, horizon=6, Q=1, R=1, x0=0, P0=1, w_bounds=(-0.3, 0.5), homotopy=homotopy)
    # The unknowns are the first state and the noises, of which the states are running sums.
    weights = [np.eye(2), *np.linalg.inv(np.linalg.cholesky(Q[:-1]))]
    rows = np.vstack([linalg.block_diag(*weights), np.kron(np.tril(np.ones((6, 6))), np.eye(2))])
    sides = np.r_[-np.inf, -np.inf, [-0.3] * 10], np.r_[np.inf, np.inf, [0.5] * 10]
    right = optimize.lsq_linear(rows, np.r_[np.zeros(12), Y.ravel()], sides, "bvls").x.reshape(6, 2)
    smoothed = mhe.smooth(Y, Q=Q)
    assert_close(smoothed.x, np.cumsum(right, axis=0), 1e-8)
    assert_close(smoothed.w[1:], right[1:], 1e-8)
    assert_close(mhe.run(Y, Q=Q).x[-1], right.sum(axis=0), 1e-8)


@pytest.mark.parametrize("where", ["constructor", "rows"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_sensor_without_noise_is_met_exactly(name, where):
    matrices, tuning, Y, U = random_linear(np.random.default_rng(2), ny=3, nw=3)
    R = tuning["R"].copy()
    R[1], R[:, 1] = 0, 0
    (x, P), (smoothed, _) = kalman(matrices, Y, U, **tuning | {"R": R})
    own, given = (R, None) if where == "constructor" else (tuning["R"], [R] * len(Y))
    estimator = ESTIMATORS[name](matrices, tuning | {"R": own})
    assert_close(estimator.smooth(Y, U, R=given).x, smoothed, 1e-6)
    history = estimator.run(Y, U, R=given)
    assert history.ok.all() and np.nanmax(abs(history.y - Y)[:, 1]) < 1e-9
    assert_close(history.x, x, 1e-6)
    assert_close(history.P, P, 1e-6)


def test_an_exact_sensor_beside_active_bounds_keeps_the_full_information_estimate():
    model = fm.Model.linear([[1, 0.1], [0, 1]], None, np.eye(2))
    settings = {"Q": [1e-3, 1e-2], "R": [0, 1.0], "x0": 0, "P0": 1, "x_bounds": (None, [None, 0.2])}
    Y = model.simulate([0, 0.2], steps=40, Q=[1e-3, 0], R=[0, 1], rng=0)[1]
    short, full = (fm.MHE(model, horizon=n, **settings).run(Y) for n in (10, None))
    assert short.ok.all() and (short.x[:, 1] > 0.2 - 1e-9).any()
    assert np.max(abs(short.x - full.x)[:, 1] / np.sqrt(full.P[:, 1, 1])) < 0.05


@pytest.mark.parametrize("horizon", [0, 10])
def test_a_parameter_from_an_exact_sensor(horizon):
    def spring(k):
        return fm.Model.continuous(
            lambda x, u, p: [x[1], u[0] - p["k"] * x[0]],
            lambda x, u, p: x,
            states=2,
            inputs=1,
            params={"k": k},
            dt=0.1,
        )

    U = np.sin(np.arange(100) / 5)
    Y = spring(2.0).simulate([1, 0], U)[1]
    settings = {"Q": 1e-8, "R": [0, 1e-4], "x0": 0, "P0": 1, "estimate": {"k": fm.Parameter(1)}}
    build = (lambda m, **k: fm.MHE(m, horizon=horizon, **k)) if horizon else fm.EKF
    history = build(spring(1.0), **settings).run(Y, U)
    assert history.ok.all() and abs(history.x[:, 0] - Y[:, 0]).max() < 1e-9
    assert history.params["k"][-1] == pytest.approx(2, abs=1e-4 if horizon else 1e-2)


@pytest.mark.parametrize("name", ["filter", "window"])
def test_exact_readings_may_repeat_what_is_known_but_not_contradict_it(name):
    A = np.array([[0.8, 0.6], [-0.6, 0.8]])
    matrices = A, np.zeros((2, 1)), np.array([[1.0, 0]]), np.zeros((1, 1)), np.eye(2)
    X, Y = linear_model(matrices).simulate([1, 2], np.zeros(30))
    Y[20] += 1
    estimator = ESTIMATORS[name](matrices, {"Q": 0, "R": 0, "x0": 0, "P0": 1})
    with pytest.warns(RuntimeWarning, match="1 of 30 samples failed"):
        history = estimator.run(Y, np.zeros(30))
    assert history.status[20] is fm.Status.MEASUREMENT_REJECTED
    assert_close(history.x[1:], X[1:], 1e-9)


@pytest.mark.parametrize("name", ["filter", "window"])
def test_the_likelihood_is_that_of_the_whole_log(name):
    rng = np.random.default_rng(3)
    matrices = (np.array([[0.9]]), np.zeros((1, 1)), np.ones((2, 1)), np.zeros((2, 1)), np.eye(1))
    Q, R, Y = rng.uniform(0.1, 2, 20), random_covariance(rng, 2), rng.normal(size=(20, 2))
    Y[rng.random(Y.shape) < 0.3] = np.nan
    effect = np.tril(0.9 ** np.subtract.outer(np.arange(20), np.arange(20)))
    states = effect * np.r_[2, Q[:-1]] @ effect.T
    joint, seen = np.kron(states, np.ones((2, 2))) + np.kron(np.eye(20), R), ~np.isnan(Y.ravel())
    right = stats.multivariate_normal(cov=joint[np.ix_(seen, seen)]).logpdf(Y.ravel()[seen])
    estimator, U = ESTIMATORS[name](matrices, {"Q": 1, "R": R, "x0": 0, "P0": 2}), np.zeros(20)
    smoothed, stepped = estimator.smooth(Y, U, Q=Q), copy.copy(estimator)
    assert estimator.run(Y, U, Q=Q).log_likelihood.sum() == pytest.approx(right)
    assert smoothed.log_likelihood.sum() == pytest.approx(right)
    terms = [stepped.step(y, 0, Q=q).log_likelihood for y, q in zip(Y, Q, strict=True)]
    assert sum(terms) == pytest.approx(right)


def test_rows_go_by_name_and_may_be_missing_with_their_readings():
    model = fm.Model.linear(1, None, [[1], [1]], outputs=["near", "far"])
    Y, R = np.array([[1, 2], [3, np.nan]]), np.array([[1, 4], [2, np.nan]])
    kf = fm.KalmanFilter(model, Q=1, R=1, x0=0, P0=1)
    right = kf.smooth(Y, R=np.nan_to_num(R, nan=9)).x
    assert_close(kf.smooth(Y, R=pd.DataFrame({"far": R[:, 1], "near": R[:, 0]})).x, right, 1e-14)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"Q": np.ones(4)}, r"Q has shape \(4,\), but the log has 3 rows"),
        ({"Q": np.eye(2)}, r"Q has shape \(2, 2\)"),
        ({"R": [1, -1, 1]}, "R holds the variance -1"),
        ({"R": [1, np.nan, 1]}, "R holds"),
        ({"Q": [np.eye(2), [[1, 2], [2, 1]], np.eye(2)]}, r"semidefinite at index \[1\]"),
        ({"R": [[[1, 0], [1, 1]]] * 3}, "R is not symmetric"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(given, message):
    kf = fm.KalmanFilter(fm.Model.linear(np.eye(2), None, np.eye(2)), Q=1, R=1, x0=0, P0=1)
    with pytest.raises(ValueError, match=message):
        kf.run(np.ones((3, 2)), **given)
    assert kf.update([2.0, 4.0]).x == pytest.approx([1, 2])


def test_a_mixture_refuses_an_exact_sensor_that_would_pin_its_weights():
    models = [fm.Model.linear(0.5, None, c) for c in (1, 2)]
    with pytest.raises(ValueError, match="models differ in h"):
        fm.MultiModelMHE(models, horizon=3, Q=1, R=0, x0=0, P0=1)
