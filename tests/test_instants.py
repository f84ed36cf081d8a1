"""Several readings at one instant: dt=0, equal times, and readings that replace others."""

import copy

import numba
import numpy as np
import pytest
from common import assert_close, kalman

import fastmhe as fm

A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.5]])
TUNING = {"Q": 0.1 * np.eye(2), "R": 0.2 * np.eye(1), "x0": np.zeros(2), "P0": np.eye(2)}
LINEAR = fm.Model.linear(A, None, C)
TIMES = np.array([0, 0, 1, 2, 2, 2, 3, 4, 4, 5, 6, 6.0])
READINGS = np.random.default_rng(0).normal(size=(len(TIMES), 1))


def by_kalman():
    moves = np.append(np.diff(TIMES), 1)[:, None, None]
    matrices = np.where(moves, A, np.eye(2)), np.zeros((2, 0)), C, np.zeros((1, 0)), np.eye(2)
    tuning = TUNING | {"Q": moves * TUNING["Q"]}
    return kalman(matrices, READINGS, np.zeros((len(TIMES), 0)), **tuning)


def model_with(**options):
    return fm.Model.discrete(lambda x, u, p: A @ x, lambda x, u, p: C @ x, states=2, **options)


NOISE_INSIDE = fm.Model.discrete(
    lambda x, u, p, w: A @ x + w, lambda x, u, p: C @ x, states=2, noises=2
)
PATH = fm.Homotopy(linear_f=lambda x, u, p, y: x / 2)
ESTIMATORS = {
    "filter": lambda: fm.KalmanFilter(LINEAR, **TUNING),
    "window": lambda: fm.MHE(LINEAR, horizon=2, **TUNING),
    "filtering": lambda: fm.MHE(LINEAR, horizon=1, arrival="filtering", **TUNING),
    "rti": lambda: fm.MHE(LINEAR, horizon=3, rti=True, **TUNING),
    "noise inside": lambda: fm.MHE(NOISE_INSIDE, horizon=3, **TUNING),
    "callback": lambda: fm.MHE(model_with(trace=False), horizon=3, **TUNING),
    "homotopy": lambda: fm.MHE(LINEAR, horizon=3, homotopy=PATH, **TUNING),
    "mixture": lambda: fm.MultiModelMHE([LINEAR, LINEAR], horizon=3, **TUNING),
    "loss": lambda: fm.MHE(LINEAR, horizon=3, w_loss=fm.Huber(100), **TUNING),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_equal_times_give_the_kalman_filter_and_smoother(name):
    (x, P), (smoothed, _) = by_kalman()
    history = ESTIMATORS[name]().run(READINGS, t=TIMES)
    assert history.ok.all()
    assert_close(history.x, x, 1e-7)
    assert_close(history.P, P, 1e-7)
    assert_close(ESTIMATORS[name]().smooth(READINGS, t=TIMES).x, smoothed, 1e-7)
    in_pieces = ESTIMATORS[name]()
    in_pieces.run(READINGS[:4], t=TIMES[:4])
    assert_close(copy.copy(in_pieces).run(READINGS[4:], t=TIMES[4:]).x, x[4:], 1e-7)


def test_an_instant_needs_no_noise_that_its_bounds_would_force():
    mhe = fm.MHE(fm.Model.linear(1, None, 1), horizon=5, Q=1, R=1, x0=0, P0=1, w_bounds=(1, 2))
    mhe.step(1.0, dt=0)
    estimate = mhe.update(3.0)
    assert estimate.ok and estimate.trajectory.ravel() == pytest.approx([4 / 3, 4 / 3])


def test_a_numba_loop_takes_instants():
    @numba.njit
    def twice(estimator):
        estimator.step(np.array([1.0]), None, 0.0)
        return estimator.update(np.array([3.0])).x[0]

    kf = fm.KalmanFilter(fm.Model.linear(0.5, None, 1), Q=1, R=1, x0=0, P0=1)
    assert twice(fm.to_numba(kf)) == pytest.approx(4 / 3)


def test_a_replaced_reading_is_mentioned_once_unless_it_is_meant():
    kf = fm.KalmanFilter(fm.Model.linear(1, None, 1), Q=0.1, R=1, x0=0, P0=100)
    kf.update(1.0, R=0.01)
    assert kf.update(2.0, replace=True).x[0] == pytest.approx(200 / 101)
    with pytest.warns(RuntimeWarning, match="'y0' in one sample.*dt=0") as said:
        assert kf.update(3.0, R=4.0).x[0] == pytest.approx(300 / 104)
        kf.update(4.0)
    assert len(said) == 1 and said[0].filename == __file__


def test_each_reading_keeps_its_own_input():
    ranges = fm.Model.discrete(
        lambda x, u, p: x, lambda x, u, p: [np.linalg.norm(x - u)] * 2, states=2, inputs=2
    )
    mhe = fm.MHE(ranges, horizon=5, Q=0.1, R=1e-8, x0=[5, 5], P0=25)
    mhe.update([5.0, np.nan], [0, 0])
    with pytest.raises(ValueError, match=r"earlier reading.*predict\(dt=0\)"):
        mhe.update([np.nan, 65**0.5], [10, 0])
    mhe.predict(dt=0)
    assert mhe.update([np.nan, 65**0.5], [10, 0]).x == pytest.approx([3, 4], abs=1e-4)


def test_an_input_that_no_earlier_reading_reads_may_change():
    model = fm.Model.linear(1, 0, [[1], [1]], [[0], [1]])
    kf = fm.KalmanFilter(model, Q=1, R=1, x0=0, P0=1)
    kf.update([1.0, np.nan], 0.0)
    assert kf.update([np.nan, 7.0], 5.0).x[0] == pytest.approx(1)
