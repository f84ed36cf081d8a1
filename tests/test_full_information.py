"""A long linear log with horizon=None, of which each sample solves only its newest stages."""

import copy
import pickle

import numpy as np
import pytest
from common import assert_close, exact_filter, kalman, linear_model, random_linear

import fastmhe as fm

FIELDS = ("x", "P", "cost", "w", "innovation", "log_likelihood")


def unsolved(mhe):
    return mhe._memory.est.solver.nlp.first_solved


def pair(model, **options):
    """One as it comes, and one that solves its whole window at every sample."""
    return fm.MHE(model, horizon=None, **options), fm.MHE(model, horizon=700, **options)


def assert_same(estimates, expected, tolerance=1e-9):
    for name in FIELDS:
        ours, theirs = (np.array([getattr(e, name) for e in run]) for run in (estimates, expected))
        assert_close(np.nan_to_num(ours), np.nan_to_num(theirs), tolerance)
    for k in range(len(expected) - 1, 0, -37):
        assert_close(estimates[k].trajectory, expected[k].trajectory, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_kalman_filter_and_each_trajectory_is_the_smoother_of_its_time(seed):
    matrices, tuning, Y, U = random_linear(np.random.default_rng(seed), samples=300)
    mhe = fm.MHE(linear_model(matrices), horizon=None, **tuning)
    estimates = [mhe.step(y, u) for y, u in zip(Y, U, strict=True)]
    assert unsolved(mhe) == 298
    mhe.reset()
    mhe.run(-Y, U)
    (x, P), _ = kalman(matrices, Y, U, **tuning)
    assert_close([each.x for each in estimates], x, 1e-10)
    assert_close([each.P for each in estimates], P, 1e-10)
    for k in (127, 128, 129, 200, 299):
        smoothed = kalman(matrices, Y[: k + 1], U[: k + 1], **tuning)[1][0]
        assert_close(pickle.loads(pickle.dumps(estimates[k])).trajectory, smoothed, 1e-9)
        assert np.array_equal(estimates[k].trajectory[-1], estimates[k].x)


@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("P0", [1, 1e14])
def test_every_kind_of_call_gives_what_the_whole_window_does(hold, P0):
    model = fm.Model.continuous(
        lambda x, u, p: [x[1], p["gain"] * u[0] - x[0] - 0.2 * x[1]], lambda x, u, p: x,
        states=2, inputs=1, dt=0.1, params={"gain": 1.0}, hold=hold,
    )  # fmt: skip
    runs, fast = [], 0
    for mhe in pair(model, Q=0.01, R=[[1, 0.3], [0.3, 1]], x0=0, P0=P0, gate=4):
        rng, estimates = np.random.default_rng(0), []
        for k in range(500):
            y, u = rng.normal(size=2) + 30 * (k % 90 == 50), np.sin(k / 5)
            if k % 7 == 0:
                estimates.append(mhe.update([y[0], np.nan], u, R=2.0))
                y[0] = np.nan
            if k % 11:
                estimates.append(mhe.update(y, u))
            if k % 100 in (60, 63):
                estimates.append(mhe.update([0.5, 0.5], delay=1 + k % 10 * 9, replace=True))
            if k % 130 == 20:
                mhe.set_params(gain=k / 100)
                mhe = copy.copy(mhe)
            mhe.predict(u, dt=rng.choice([0, 0.1, 0.2]), Q=0.1 if k % 17 == 0 else None)
            fast += unsolved(mhe) > 0
        runs.append(estimates)
    assert fast > 250
    assert_same(*runs, 1e-8)


@pytest.mark.parametrize("bound", [1e3, 12, 3.2])
def test_old_bounds_become_active_when_they_should(bound):
    """The level hardly moves, so the late rise pushes every earlier state onto its bound."""
    Y = np.random.default_rng(0).normal(size=500) + 0.15 * np.maximum(np.arange(500) - 400, 0)
    runs, fast = [], 0
    for mhe in pair(fm.Model.linear(1, None, 1), Q=1e-6, R=1, x0=0, P0=1, x_bounds=(-bound, 0.5)):
        runs.append([])
        for k, y in enumerate(Y):
            if k == 200:
                mhe.set_bounds(x_bounds=(-bound, bound))
            runs[-1].append(mhe.step(y))
            fast += unsolved(mhe) > 0
    assert runs[1][-1].trajectory[:200].max() == pytest.approx(0.5) and runs[1][-1].x > 0.5
    assert fast > 200
    assert_same(*runs)


def test_an_absurd_reading_and_a_long_gap_in_an_unstable_plant():
    A, C = np.array([[1.3, 0.4], [-0.4, 1.3]]), np.eye(1, 2)
    Y = np.random.default_rng(0).normal(size=(420, 1))
    Y[150:170] = Y[200:330] = Y[140] = np.nan
    x, deviations = exact_filter(A, C, Y, 1e-3, 1, 1)
    Y[140] = 1e200
    mhe = fm.MHE(fm.Model.linear(A, None, C), horizon=None, Q=1e-3, R=1, x0=0, P0=1)
    with pytest.warns(RuntimeWarning, match="1 of 420 samples failed"):
        history = mhe.run(Y)
    assert history.status[140] is fm.Status.MEASUREMENT_REJECTED
    assert (np.abs(history.x - x) / deviations).max() < 1e-5


def test_a_replaced_reading_takes_back_the_margin_that_it_gave():
    runs = []
    for mhe in pair(fm.Model.linear(1, None, 1), Q=1e-6, R=1, x0=5, P0=1, x_bounds=(0, None)):
        for _ in range(150):
            mhe.step(5.0)
        mhe.set_bounds(x_bounds=None)
        for _ in range(5):
            mhe.step(5.0)
        mhe.update(2000.0)
        runs.append([mhe.step(np.nan), mhe.update(-1500.0, delay=1, replace=True)])
    assert runs[1][-1].trajectory[:150].min() == pytest.approx(0, abs=1e-9)
    assert_same(*runs)
