"""A fixed step that is too long is told, and substeps="auto" avoids it."""

import copy
import re
import warnings

import numpy as np
import pytest
from common import assert_close
from scipy.integrate import solve_ivp

import fastmhe as fm

SQUARE_WAVE = np.sign(np.sin(np.arange(400) / 3))
LAG_TUNING = {"Q": 1e-6, "R": 1e-4, "x0": 0, "P0": 1}


def lag(rate, **options):
    return fm.Model.continuous(
        lambda x, u, p: p["k"] * (u[0] - x[0]),
        lambda x, u, p: x,
        states=1,
        inputs=1,
        params={"k": rate},
        dt=0.1,
        **options,
    )


def lag_log(rate):
    exact = fm.Model.linear(np.exp(-0.1 * rate), 1 - np.exp(-0.1 * rate), 1)
    return exact.simulate([0], SQUARE_WAVE, R=1e-4, rng=0)[1], SQUARE_WAVE


def heard(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in seen if "substeps" in str(w.message)]


def estimate_rate(rate, verb, **options):
    settings = LAG_TUNING | {"estimate": {"k": fm.Parameter(1)}}
    if verb == "filter":
        return fm.EKF(lag(rate, **options), **settings).run(*lag_log(rate))
    return getattr(fm.MHE(lag(rate, **options), horizon=10, **settings), verb)(*lag_log(rate))


@pytest.mark.parametrize("verb", ["run", "smooth", "filter"])
@pytest.mark.parametrize("rate", [10.0, 12.0, 100.0])
def test_a_long_step_is_told_once_with_substeps_that_do(rate, verb):
    history, (text,) = heard(lambda: estimate_rate(rate, verb))
    assert "substeps" in history.report().findings[0]
    for substeps in (*map(int, re.findall(r"substeps=(\d+)", text)), "auto"):
        history, said = heard(lambda s=substeps: estimate_rate(rate, verb, substeps=s))
        error = abs(history.params["k"][-1] - rate)
        assert not said and error < 3 * history.param_variances["k"][-1] ** 0.5


def ignition(x, u, p):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def tank_reactor(substeps):
    return fm.Model.continuous(
        ignition, lambda x, u, p: x[1], states=2, inputs=1, dt=0.05, substeps=substeps
    )


@pytest.mark.parametrize("horizon", [0, 10])
@pytest.mark.parametrize("substeps", [2, 5, 8, 10, 14, 20])
def test_the_warning_follows_what_halving_does_in_a_short_transient(substeps, horizon):
    coolant, tuning = 300 + 5.0 * (np.arange(200) // 50 % 2), {"Q": [4e-6, 0.01], "R": 0.25}
    Y = tank_reactor("auto").simulate([0.877, 324.5], coolant, **tuning, rng=0)[1]
    tuning |= {"x0": [0.877, 324.5], "P0": [0.01, 1]}

    def run(count):
        if horizon:
            return fm.MHE(tank_reactor(count), horizon=horizon, **tuning).run(Y, coolant)
        return fm.EKF(tank_reactor(count), **tuning).run(Y, coolant)

    (coarse, said), (fine, _) = heard(lambda: run(substeps)), heard(lambda: run(2 * substeps))
    shift = np.max(abs(coarse.x - fine.x) / np.sqrt(np.einsum("kii->ki", fine.P)))
    assert shift > 0.1 if said else shift < 1


def test_solves_that_fail_by_an_unstable_step_name_that_cause():
    coolant, tuning = 300 + 5.0 * (np.arange(200) // 50 % 2), {"Q": [4e-6, 0.01], "R": 0.25}
    settings = {"x0": [0.877, 324.5], "P0": [0.09, 100], "x_bounds": ([0, 250], [1.5, 600])}
    mhe, failed = fm.MHE(tank_reactor(4), horizon=10, **tuning, **settings), 0
    for seed in range(20):
        Y = tank_reactor(40).simulate([0.877, 324.5], coolant, **tuning, rng=seed)[1]
        history, said = heard(lambda Y=Y: copy.copy(mhe).run(Y, coolant))
        failed += not history.ok.all()
        assert said or history.ok.all()
    assert failed


def test_a_mixture_is_checked_too():
    def run(substeps):
        models = [lag(rate, substeps=substeps) for rate in (15.0, 25.0)]
        return fm.MultiModelMHE(models, horizon=5, **LAG_TUNING).run(*lag_log(20.0))

    assert len(heard(lambda: run(1))[1]) == 1 and not heard(lambda: run(16))[1]
    with pytest.raises(ValueError, match="number of substeps"):
        run("auto")


def oscillator(x, u, p):
    return np.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]])


@pytest.mark.parametrize("trace", [True, False])
def test_error_control_follows_solve_ivp_with_exact_derivatives(trace):
    options = {"states": 2, "inputs": 1, "params": {"mu": 3.0}, "dt": 1.5, "trace": trace}
    model = fm.Model.continuous(oscillator, lambda x, u, p: x[0], substeps="auto", **options)

    def flow(start):
        def rates(_, x):
            return [*oscillator(x, [0.3], {"mu": x[2]}), 0]

        return solve_ivp(rates, (0, 1.5), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    start = np.array([1.2, -0.8, 3.0])
    slopes = np.array([flow(start + d) - flow(start - d) for d in 1e-5 * np.eye(3)]).T / 2e-5
    ekf = fm.EKF(model, Q=0, R=1, x0=start[:2], P0=1, estimate={"mu": fm.Parameter(1)})
    assert_close(ekf.predict(0.3), flow(start)[:2], 1e-6)
    assert_close(ekf.update(np.nan).P, (slopes @ slopes.T)[:2, :2], 1e-4)


def test_error_control_converges_to_the_estimates_of_many_fixed_steps(tmp_path):
    def model(substeps):
        return fm.Model.continuous(
            lambda x, u, p, w: oscillator(x, u + w, p),
            lambda x, u, p: x[0],
            states=2,
            inputs=1,
            noises=1,
            params={"mu": 3.0},
            dt=0.7,
            substeps=substeps,
        )

    U, tuning = np.sin(np.arange(80) / 4), {"Q": 1e-2, "R": 1e-3}
    Y = model(200).simulate([2, 0], U, **tuning, rng=0)[1]
    fixed, auto, resumed = (
        fm.MHE(model(substeps), horizon=8, x0=[1.8, 0], P0=0.1, **tuning)
        for substeps in (200, "auto", "auto")
    )
    right, first = fixed.run(Y, U), auto.run(Y[:40], U[:40])
    auto.save(tmp_path / "state.npz")
    resumed.restore(tmp_path / "state.npz")
    second = resumed.run(Y[40:], U[40:])
    assert first.ok.all() and second.ok.all()
    deviations = np.sqrt(np.einsum("kii->ki", right.P))
    assert np.max(abs(np.vstack([first.x, second.x]) - right.x) / deviations) < 1e-2


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_differences_stay_inside_the_bounds(start):
    def sensor(x, u, p):
        return 3 + x + 0.1 * np.cos(x) if 0 <= x[0] <= 1 else 0 * x

    model = fm.Model.discrete(lambda x, u, p: x, sensor, states=1, outputs=1, trace=False)
    mhe = fm.MHE(model, horizon=3, Q=1e-9, R=1e-8, x0=start, P0=0.25, x_bounds=(0, 1))
    estimate = mhe.step(3.9 + 0.1 * np.cos(0.9))
    assert estimate.ok and estimate.x[0] == pytest.approx(0.9, abs=1e-4)
