"""Irregular, late and partial data, against the in-order Kalman filter."""

import copy
import pickle

import numpy as np
import pytest
from common import assert_close, kalman, linear_model, random_covariance, random_linear
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import fastmhe as fm

A, B, C = np.array([[0, 1], [-2, -0.4]]), np.array([[0.0], [1]]), np.eye(2)
OSCILLATOR = fm.Model.from_scipy(signal.StateSpace(A, B, C, np.zeros((2, 1))), dt=0.1)
TUNING = {"Q": np.diag([1e-3, 1e-2]), "R": np.diag([0.1, 0.3]), "x0": np.ones(2), "P0": np.eye(2)}


def in_order(Y, U, steps, **changes):
    maps = np.array([linalg.expm(dt * np.block([[A, B], [np.zeros((1, 3))]])) for dt in steps])
    tuning = TUNING | {"Q": np.multiply.outer(np.array(steps) / 0.1, TUNING["Q"])} | changes
    matrices = maps[:, :2, :2], maps[:, :2, 2:], C, np.zeros((2, 1)), np.eye(2)
    return kalman(matrices, np.array(Y), np.array(U), **tuning)[0]


WINDOWS = [{}, {"arrival": "filtering"}, {"rti": True}, {"horizon": None}, {"horizon": 1}]


def build(which):
    if which == 0:
        return fm.KalmanFilter(OSCILLATOR, **TUNING)
    return fm.MHE(OSCILLATOR, **{"horizon": 4} | WINDOWS[which - 1], **TUNING)


def estimators():
    return map(build, range(1 + len(WINDOWS)))


def irregular_log():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(40, 2))
    Y[np.arange(40) % 3 > 0, 1] = np.nan
    return Y, rng.normal(size=(40, 1)), np.cumsum(rng.uniform(0.01, 0.4, 40))


def test_time_stamps_with_a_slower_sensor_in_one_run_or_in_pieces():
    Y, U, t = irregular_log()
    x, P = in_order(Y, U, [*np.diff(t), 0.1])
    for estimator in estimators():
        history = estimator.run(Y, U, t=t)
        assert_close(history.x, x, 1e-8)
        assert_close(history.P, P, 1e-8)
        assert_close(estimator.smooth(Y, U, t=t).x[-1], x[-1], 1e-8)
        estimator.reset()
        for piece in (slice(0, 1), slice(1, 17), slice(17, 40)):
            estimator = copy.copy(estimator)
            assert_close(estimator.run(Y[piece], U[piece], t=t[piece]).x, x[piece], 1e-8)


actions = st.tuples(
    st.sampled_from(["update", "update", "predict", "predict", "late", "reset", "save", "pickle"]),
    st.integers(0, 2**32 - 1),
)


@given(st.integers(0, 5), st.lists(actions, min_size=20, max_size=60))
def test_any_sequence_of_calls_equals_the_in_order_filter(tmp_path_factory, which, sequence):
    estimator, path = build(which), tmp_path_factory.mktemp("state") / "state.npz"
    reach = [0, 4, 4, 4, 100, 1][which]
    Y, R, U, steps = [np.full(2, np.nan)], [np.eye(2)], [], []
    for action, seed in sequence:
        rng = np.random.default_rng(seed)
        if action == "predict":
            U.append(rng.normal(size=1))
            steps.append(rng.uniform(0.01, 0.5) * (rng.random() < 0.7))
            estimator.predict(U[-1], dt=steps[-1])
            Y.append(np.full(2, np.nan))
            R.append(np.eye(2))
        elif action == "reset":
            estimator.reset()
            Y, R, U, steps = [np.full(2, np.nan)], [np.eye(2)], [], []
        elif action == "save":
            estimator.save(path)
            estimator = build(which)
            estimator.restore(path)
        elif action == "pickle":
            estimator = pickle.loads(pickle.dumps(estimator))
        else:
            delay = int(rng.integers(min(reach, len(U)) + 1)) if action == "late" else 0
            y, variances = (
                np.where(rng.random(2) < 0.4, np.nan, rng.normal(size=2)),
                rng.uniform(0.1, 1, 2),
            )
            for i in np.flatnonzero(~np.isnan(y)):
                Y[-1 - delay][i], R[-1 - delay][i, i] = y[i], variances[i]
            estimate = estimator.update(y, R=variances, delay=delay, replace=True)
            x, P = in_order(Y, [*U, np.zeros(1)], [*steps, 0.1], R=np.array(R))
            assert estimate.ok
            assert_close(estimate.x, x[-1], 1e-8)
            assert_close(estimate.P, P[-1], 1e-8)


def test_correlated_channels_may_arrive_one_by_one_and_with_their_own_R():
    rng = np.random.default_rng(4)
    matrices, tuning, Y, U = random_linear(rng, ny=3)
    R = np.array([random_covariance(rng, 3) if k % 2 else tuning["R"] for k in range(len(Y))])
    x, _ = kalman(matrices, Y, U, **tuning | {"R": R})[0]
    for estimator in (
        fm.MHE(linear_model(matrices), horizon=3, **tuning),
        fm.EKF(linear_model(matrices), **tuning),
    ):
        for k, (y, u) in enumerate(zip(Y, U, strict=True)):
            for i in rng.permutation(3):
                estimate = estimator.update(
                    np.where(np.arange(3) == i, y, np.nan), u, R=R[k] if k % 2 else None
                )
            assert_close(estimate.x, x[k], 1e-8)
            estimator.predict()


def test_what_is_too_late_or_runs_backwards_is_refused():
    Y, U, t = irregular_log()
    mhe = fm.MHE(OSCILLATOR, horizon=4, **TUNING)
    with pytest.raises(ValueError, match="older than the window"):
        mhe.update(Y[0], delay=1)
    with pytest.raises(ValueError, match="runs backwards from row 0"):
        mhe.run(Y, U, t=t[::-1])
    mhe.run(Y, U, t=t)
    with pytest.raises(ValueError, match="run backwards"):
        mhe.run(Y, U, t=t)
    with pytest.raises(ValueError, match="older than the window, which reaches 4 samples"):
        mhe.update(Y[0], delay=5)
    for dt in (-0.1, np.nan, np.inf):
        with pytest.raises(ValueError, match="dt"):
            mhe.predict(dt=dt)
    with pytest.raises(ValueError, match="filter keeps no past"):
        fm.KalmanFilter(OSCILLATOR, **TUNING).update(Y[0], delay=1)
    with pytest.raises(ValueError, match="discrete model.* always steps by its dt of 1"):
        fm.KalmanFilter(fm.Model.linear(A, None, C), **TUNING).predict(dt=2.0)


@pytest.mark.parametrize("build", [fm.EKF, lambda *a, **k: fm.MHE(*a, horizon=3, **k)])
def test_parameters_set_between_two_runs_leave_the_last_interval_alone(build):
    model = fm.Model.continuous(
        lambda x, u, p: -p["a"] * x, lambda x, u, p: p["a"] * x, states=1, params={"a": 1}, dt=0.1
    )
    in_pieces, stepped = (build(model, Q=1, R=1, x0=1, P0=1) for _ in range(2))
    in_pieces.run([1.0, 2.0], t=[0, 0.1])
    stepped.step(1.0)
    stepped.step(2.0, dt=0.3)
    for estimator in (in_pieces, stepped):
        estimator.set_params(a=5)
    assert_close(in_pieces.run([3.0, 4.0], t=[0.4, 0.5]).x, stepped.run([3.0, 4.0]).x, 1e-12)


def test_a_late_measurement_does_not_close_the_current_sample():
    early, late = (fm.MHE(OSCILLATOR, horizon=3, **TUNING) for _ in range(2))
    for mhe in (early, late):
        mhe.predict(0.0)
    early.set_bounds(x_bounds=(None, 0.5))
    for mhe in (early, late):
        mhe.update([1.0, 1.0], delay=1)
    late.set_bounds(x_bounds=(None, 0.5))
    assert_close(late.update([2.0, 2.0]).x, early.update([2.0, 2.0]).x, 1e-12)
