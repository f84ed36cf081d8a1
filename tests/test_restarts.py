"""Searching from other starts while the fit is poor."""

import numpy as np
import pytest
from common import assert_close

import fastmhe as fm
from fastmhe._problems import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore:.*samples failed")
COSINE = PROBLEMS["cosine"].model()
BAD_START = {"horizon": 9, "Q": [1e-3, 1], "R": 5e-3, "x0": [0, 200], "P0": 1}


def cosine_log(seed):
    return COSINE.simulate([1, -1], steps=100, Q=[1e-3, 0], R=5e-3, rng=seed)


@pytest.mark.parametrize(
    "options",
    [{}, {"rti": True}, {"arrival": "filtering"}, {"horizon": 30}, {"v_loss": fm.Huber(3)}],
    ids=str,
)
def test_a_bad_start_needs_no_linear_model(options):
    recovered, seeds = 0, 40 if options else 100
    for X, Y in map(cosine_log, range(seeds)):
        history = fm.MHE(COSINE, **BAD_START | options, restarts=16).run(Y)
        recovered += abs(history.x - X)[50:].sum() < 100
        moved = np.flatnonzero(abs(np.diff(history.x[:, 1])) > 100) + 1
        assert options or all(history.status[k] is fm.Status.RESTARTED for k in moved[moved > 9])
    assert recovered >= 0.95 * seeds


def motor(x, u, p):
    sine, cosine = np.sin(x[3]), np.cos(x[3])
    return [
        (u[0] - 1.9 * x[0] + 0.1 * x[2] * sine) / 0.003,
        (u[1] - 1.9 * x[1] - 0.1 * x[2] * cosine) / 0.003,
        (0.15 * (x[1] * cosine - x[0] * sine) - 0.001 * x[2]) / 1.8e-4,
        x[2],
    ]


def test_a_motor_finds_its_rotor_and_the_run_can_be_resumed(tmp_path):
    G, noise = np.eye(4, 3), {"Q": [4e-6, 4e-6, 1e-4], "R": 0.0025}
    model = fm.Model.continuous(motor, lambda x, u, p: x[:2], states=4, inputs=2, G=G, dt=1e-3)
    phase = 2e-3 * np.pi * np.arange(300)
    U, lost = np.column_stack([np.sin(phase), np.cos(phase)]), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, Y = model.simulate(0, U, **noise, rng=rng)
        settings = {"horizon": 10, "x0": 3 * rng.normal(size=4), "P0": 1, **noise}
        plain, whole, first, second = (
            fm.MHE(model, **settings, restarts=n) for n in (0, 16, 16, 16)
        )
        runs = plain.run(Y, U), whole.run(Y, U), whole.smooth(Y, U)
        lost.append([np.mean(np.cos(history.x - X)[100:, 3] < 0.9) for history in runs])
        first.run(Y[:55], U[:55])
        first.save(tmp_path / "state.npz")
        second.restore(tmp_path / "state.npz")
        assert_close(second.run(Y[55:], U[55:]).x, runs[1].x[55:], 1e-9)
    without, searching, smoothed = np.mean(lost, axis=0)
    assert without > 0.2 and searching < 0.02 and smoothed < 0.02


def test_a_good_fit_is_left_alone():
    Y = cosine_log(0)[1]
    settings = BAD_START | {"x0": [1, -1]}
    plain, searching = (fm.MHE(COSINE, **settings, restarts=n).run(Y) for n in (0, 16))
    assert np.array_equal(plain.x, searching.x)
    assert np.array_equal(plain.iterations, searching.iterations)


def test_it_backs_off_when_the_model_is_wrong():
    model = fm.Model.discrete(lambda x, u, p: 0.9 * np.sin(x), lambda x, u, p: x, states=1)
    Y = np.random.default_rng(0).normal(size=3000)
    settings = {"horizon": 5, "Q": 1e-2, "R": 1e-2, "x0": 0, "P0": 1}
    plain, searching = (fm.MHE(model, **settings, restarts=n).run(Y) for n in (0, 8))
    searches = np.flatnonzero(searching.iterations > plain.iterations)
    assert np.array_equal(plain.x, searching.x) and 5 < len(searches) < 12
    assert np.all(np.diff(searches, 2) > 0)


def test_no_search_starts_after_the_time_limit():
    Y = cosine_log(0)[1]
    plain, searching = (
        fm.MHE(COSINE, **BAD_START, restarts=n, time_limit=1e-12).run(Y) for n in (0, 16)
    )
    assert np.array_equal(plain.iterations, searching.iterations)


def test_a_callback_may_refuse_the_other_starts():
    def sensor(x, u, p):
        if abs(x[0]) > 5:
            raise ValueError("outside the table")
        return x

    model = fm.Model.discrete(lambda x, u, p: x, sensor, states=1, outputs=1, trace=False)
    mhe = fm.MHE(model, horizon=1, Q=1e-4, R=1e-2, x0=0, P0=100, restarts=4)
    assert mhe.run(np.resize([1.0, -1.0], 20)).ok.all()


def test_changed_bounds_and_noise_reach_the_search():
    square = fm.Model.discrete(lambda x, u, p: x + u, lambda x, u, p: x**2, states=1, inputs=1)
    U = np.where(np.arange(120) < 60, 0, 0.01)
    X, Y = square.simulate([2], U, R=1e-4, rng=0)
    mhe = fm.MHE(square, horizon=3, Q=1, R=1, x0=-1, P0=4, restarts=8)
    mhe.set_bounds(x_bounds=(-5, 5))
    history = mhe.run(Y, U, Q=1e-8, R=1e-4)
    assert history.x[59, 0] < 0 and abs(history.x - X)[90:].max() < 0.01
