"""Gates and the Cauchy loss."""

from pathlib import Path

import numpy as np
import pytest
from common import assert_close, linear_model, random_linear
from scipy import optimize

import fastmhe as fm

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
ESTIMATORS = {
    "filter": fm.KalmanFilter,
    "ekf": fm.EKF,
    "window": lambda model, **given: fm.MHE(model, horizon=5, **given),
    "rti": lambda model, **given: fm.MHE(model, horizon=5, rti=True, **given),
    "mean": lambda model, **given: fm.MHE(
        model, horizon=5, point="mean", w_bounds=(-9, 9), **given
    ),
    "mixture": lambda model, **given: fm.MultiModelMHE([model] * 2, horizon=5, **given),
}
CART = fm.Model.linear([[1, 0.1], [0, 1]], None, [[1, 0], [1, 0], [0, 1]])
NOISE = {"Q": [0, 1e-2], "R": 0.01}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_gated_reading_is_a_missing_one(name, tmp_path):
    rng = np.random.default_rng(0)
    matrices, tuning, _, U = random_linear(rng, samples=80)
    model = linear_model(matrices)
    Y = model.simulate(tuning["x0"], U, Q=tuning["Q"], R=tuning["R"], rng=0)[1]
    wild = rng.random(Y.shape) < 0.2
    wild[30:45] = True
    gated, plain = (ESTIMATORS[name](model, **tuning, **more) for more in ({"gate": 5}, {}))
    spoiled, missing = Y + 1e4 * wild, np.where(wild, np.nan, Y)
    smoothed = gated.smooth(spoiled, U)
    assert (smoothed.gated == wild).all()
    assert_close(smoothed.x, plain.smooth(missing, U).x, 1e-12)

    right, first = plain.run(missing, U), gated.run(spoiled[:40], U[:40])
    gated.save(tmp_path / "state.npz")
    gated = ESTIMATORS[name](model, **tuning, gate=5)
    gated.restore(tmp_path / "state.npz")
    found = [first, *map(gated.step, spoiled[40:], U[40:])]
    assert all(np.all(result.ok) for result in found) and not right.gated.any()
    assert (np.vstack([result.gated for result in found]) == wild).all()
    assert_close(np.vstack([result.x for result in found]), right.x, 1e-12)
    assert first.to_dataframe()["y1_gated"].tolist() == wild[:40, 1].tolist()


@pytest.mark.parametrize("name", ["filter", "window"])
def test_the_gate_is_as_wide_as_the_prediction_says(name):
    for share in (0.999, 1.001):
        estimator = ESTIMATORS[name](fm.Model.linear(2, None, 1), Q=3, R=1, x0=0, P0=1, gate=4)
        estimator.step(0.0)
        # The variance is 1/2 after the reading, 5 after the step, and 6 with the sensor's.
        assert estimator.update(share * 4 * 6**0.5).gated[0] == (share > 1)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("jump", [50, 1e6])
def test_a_real_jump_does_not_lock_it_out(name, jump):
    X, Y = CART.simulate([0, 1], steps=120, **NOISE, rng=0)
    X[40:, 0] += jump
    Y[40:, :2] += jump  # the speed's sensor goes on passing, but says nothing of the position
    with pytest.warns(RuntimeWarning, match="1 of 120 samples failed.*row 60, with RESTARTED"):
        history = ESTIMATORS[name](CART, **NOISE, x0=0, P0=1, gate=5).run(Y)
    assert history.gated[40:60, :2].all() and not history.gated[60:].any()
    assert abs(history.x - X)[60:].max() < 0.4


@pytest.mark.parametrize("broken", [0, 2])
@pytest.mark.parametrize("name", ["filter", "window"])
def test_a_broken_sensor_stays_out_while_the_others_see_what_it_should(name, broken):
    X, Y = CART.simulate([0, 1], steps=150, **NOISE, rng=0)
    Y[30:, broken] += 50
    history = ESTIMATORS[name](CART, **NOISE, x0=0, P0=1, gate=5).run(Y)
    assert history.ok.all() and history.gated[30:, broken].all() and history.gated.sum() == 120


@pytest.mark.filterwarnings("ignore:.*samples failed")
@pytest.mark.parametrize("name", ["ekf", "window", "bounded"])
@pytest.mark.parametrize("row, size", [(100, 1e3), (100, 1e18), (1, 1e3)])
def test_one_wild_input_does_not_spoil_a_parameter_for_good(name, row, size):
    model = fm.Model.discrete(
        lambda x, u, p: 0.9 * x + p["gain"] * u,
        lambda x, u, p: x,
        states=1,
        inputs=1,
        params={"gain": 1.0},
    )
    U = 3 * np.sin(np.arange(500) / 10)
    X, Y = model.simulate([0], U, Q=1e-5, R=1e-4, rng=0)
    U[row] = size
    settings = {"Q": 1e-5, "R": 1e-4, "x0": 0, "P0": 0.1, "estimate": {"gain": fm.Parameter(0.25)}}
    settings |= {"x_bounds": (-50, 50)} if name == "bounded" else {}
    history = ESTIMATORS.get(name, ESTIMATORS["window"])(model, gate=6, **settings).run(Y, U)
    assert abs(history.params["gain"][-1] - 1) < 0.01
    assert abs(history.x - X)[row + 70 :].max() < 0.1 and history.ok[row + 70 :].all()


def test_a_gate_may_be_added_to_a_saved_state(tmp_path):
    Y = CART.simulate([0, 1], steps=30, **NOISE, rng=0)[1]
    plain, gated = (fm.MHE(CART, horizon=3, **NOISE, x0=0, P0=1, gate=g) for g in (None, 5))
    plain.run(Y[:20])
    plain.save(tmp_path / "state.npz")
    gated.restore(tmp_path / "state.npz")
    Y[25, 1] = 99
    assert np.argwhere(gated.run(Y[20:]).gated).tolist() == [[5, 1]]


def cauchy(residuals, scale):
    return np.sum(scale**2 * np.log1p(residuals**2 / scale**2)) / 2


@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("w_loss", [None, fm.Cauchy(3)])
def test_a_cauchy_window_is_a_minimum_of_its_cost(w_loss, correlation):
    model = fm.Model.discrete(
        lambda x, u, p: np.sin(x) + 1, lambda x, u, p: [x[0], x[0] ** 2], states=1
    )
    R = 0.04 * np.array([[1, correlation], [correlation, 1]])
    Y = model.simulate([1], steps=10, Q=0.09, R=R, rng=0)[1]
    Y[4:7, 0] += 5

    def cost(x):
        w = (x[1:] - np.sin(x[:-1]) - 1) / 0.3
        v = np.linalg.solve(np.linalg.cholesky(R), (Y - np.column_stack([x, x**2])).T)
        return (x[0] - 1) ** 2 / 2 + cauchy(v, 2) + (cauchy(w, 3) if w_loss else w @ w / 2)

    losses = {"v_loss": fm.Cauchy(2), "w_loss": w_loss}
    mhe = fm.MHE(model, horizon=9, Q=0.09, R=R, x0=1, P0=1, tol=1e-9, **losses)
    smoothed, estimate = mhe.smooth(Y), [mhe.step(y) for y in Y][-1]
    right = optimize.minimize(cost, estimate.trajectory[:, 0] + 0.02, tol=1e-10, jac="3-point")
    assert estimate.ok and estimate.cost == pytest.approx(right.fun)
    assert_close(estimate.trajectory[:, 0], right.x, 1e-6)
    assert_close(smoothed.x[:, 0], right.x, 1e-6)


@pytest.mark.parametrize("name", ["window", "rti", "mixture"])
def test_cauchy_outlasts_a_burst_that_defeats_huber(name, tmp_path):
    model = fm.Model.linear([[1, 0.1], [0, 1]], None, [[1, 0]])
    X, Y = model.simulate([0, 1], steps=100, Q=[0, 1e-3], R=0.01, rng=0)
    Y[50:62] += 20
    huber, whole, first, second = (
        ESTIMATORS[name](model, Q=[0, 1e-3], R=0.01, x0=0, P0=1, v_loss=loss)
        for loss in (fm.Huber(2), *[fm.Cauchy(2)] * 3)
    )
    history = whole.run(Y)
    assert history.ok.all() and abs(history.x - X)[20:].max() < 0.5 < abs(huber.run(Y).x - X).max()
    assert history.innovation[50, 0] > 100
    first.run(Y[:55])
    first.save(tmp_path / "state.npz")
    second.restore(tmp_path / "state.npz")
    assert_close(second.run(Y[55:]).x, history.x[55:], 1e-9)


@pytest.mark.parametrize("gate", [0, -1, np.nan, "wide"])
def test_a_bad_gate_is_named(gate):
    with pytest.raises((ValueError, TypeError), match="gate"):
        fm.EKF(CART, **NOISE, x0=0, P0=1, gate=gate)


@pytest.mark.skipif(not DATA.exists(), reason="the real logs are not distributed")
@pytest.mark.parametrize("guard", [{"gate": 10}, {"v_loss": fm.Cauchy(3)}])
def test_a_real_robot_that_mistakes_its_landmarks(guard, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    robot = __import__("robot")
    log = robot.read(DATA / "robot3.npz")
    model, noise = robot.robot(log.setup["landmarks"])
    history = fm.MHE(model, horizon=10, x0=log.truth[0], P0=0.01, **noise, **guard).run(
        log.Y, log.U
    )
    assert np.sqrt(np.nanmean(robot.errors(history, log)[0] ** 2)) < 0.23
