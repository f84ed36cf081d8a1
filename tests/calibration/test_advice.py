"""Each piece of advice in report() and docs/tuning.md helps where the cause is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fastmhe as fm

WALK = fm.Model.linear(1.0, None, 1.0)
TRUE = {"Q": 0.01, "R": 1.0, "x0": 0, "P0": 1}
X, Y = (log[:, 0] for log in WALK.simulate(0, steps=2000, Q=0.01, R=1.0, rng=0))
NOISE = Y - X
SLOW_NOISE = lfilter([0.19**0.5], [1, -0.9], NOISE)


def run(Y, model=WALK, U=None, horizon=5, **changes):
    return fm.MHE(model, horizon=horizon, **TRUE | changes).run(Y, U)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error(history, truth=X):
    return rms(history.x[:, 0] - truth)


def overconfidence(history, truth=X):
    return rms((history.x[:, 0] - truth) / np.sqrt(history.P[:, 0, 0]))


def said(history):
    return " ".join(history.report().findings)


def tuned(Y, **changes):
    fit = fm.tune(WALK, Y, **TRUE | changes)
    return run(Y, Q=fit.Q, R=fit.R)


@pytest.mark.parametrize(("factor", "verdict"), [(0.1, "optimistic"), (10, "cautious")])
def test_scaling_by_the_size_makes_P_true(factor, verdict):
    noise = {"Q": 0.01 * factor, "R": factor}
    before = run(Y, **noise)
    assert verdict in said(before) and (overconfidence(before) > 1) == (factor < 1)
    square = before.report().innovations["y0"].size ** 2
    for after in (run(Y, Q=noise["Q"] * square, R=noise["R"] * square), tuned(Y, **noise)):
        assert after.report().ok and overconfidence(after) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("Q", "R", "advice", "factor"),
    [
        (1e-5, 1, "Raise Q against R", 30),
        (0.01, 1000, "Raise Q against R", 30),
        (10, 1, "lower Q against R", 1 / 30),
        (0.01, 1e-3, "lower Q against R", 1 / 30),
    ],
)
def test_the_ratio_that_correlation_asks_for(Q, R, advice, factor):
    before = run(Y, Q=Q, R=R)
    assert advice in said(before)
    assert "cautious" not in said(before) and "offset" not in said(before)
    assert error(tuned(Y, Q=Q, R=R)) < error(run(Y, Q=factor * Q, R=R)) < 0.8 * error(before)


def test_a_lagging_estimate_of_an_alternating_state_is_not_said_to_follow_the_noise():
    model = fm.Model.linear(-0.8, None, 1.0)
    truth, log = model.simulate(0, steps=2000, Q=0.1, R=1, rng=0)
    before = run(log, model, Q=1e-3)
    assert "Raise Q against R" in said(before)
    assert error(run(log, model, Q=0.1), truth[:, 0]) < 0.9 * error(before, truth[:, 0])


def test_a_slow_sensor_error_gives_small_innovations_and_a_small_P_until_it_has_a_state():
    log = X + SLOW_NOISE
    before = run(log)
    assert before.report().innovations["y0"].size < 0.8 and overconfidence(before) > 2
    assert "far too small" in said(before) and "slow error" in said(before)
    assert "cautious" not in said(before) and "Lower" not in said(before)
    after = run(log, fm.Model.linear(np.diag([1, 0.9]), None, [1, 1]), Q=[0.01, 0.19], R=1e-3)
    assert error(after) < error(before) and overconfidence(after) == pytest.approx(1, abs=0.25)
    # tune takes that error for motion, which shows only in its R.
    assert 0.1 * SLOW_NOISE.var() > fm.tune(WALK, log, **TRUE).R
    assert overconfidence(tuned(log)) > 5


def test_missing_dynamics_stay_correlated_after_a_fit_until_they_have_a_state():
    moving = fm.Model.linear([[1, 1], [0, 0.98]], None, [1, 0])
    truth, log = moving.simulate(0, steps=2000, Q=[0, 0.1], R=0.1, rng=0)
    before, after = tuned(log), run(log, moving, Q=[0, 0.1], R=0.1)
    assert "lacks dynamics" in said(before) and after.report().ok
    assert error(after, truth[:, 0]) < error(before, truth[:, 0])


def test_one_correlated_output_keeps_P_from_being_called_cautious():
    def beside(other):
        return said(run(np.c_[0.5 * NOISE, other], fm.Model.linear(1, None, [[1], [1]]), Q=0, P0=0))

    assert "cautious" in beside(NOISE[::-1])
    for other in (SLOW_NOISE, 2 * NOISE, NOISE + 1):
        assert "cautious" not in beside(other)


def test_a_bias_calls_for_an_offset():
    model = fm.Model.discrete(
        lambda x, u, p: 0.9 * x, lambda x, u, p: x + p["offset"], states=1, params={"offset": 0.0}
    )
    truth, log = model.simulate(0, steps=1000, Q=0.01, R=1, rng=0)
    before, after = (run(log + 1, model, estimate=e) for e in (None, {"offset": fm.Parameter(4)}))
    assert "Estimate an offset" in said(before) and after.report().ok
    assert error(after, truth[:, 0]) < 0.7 * error(before, truth[:, 0])


@pytest.mark.parametrize("remedy", [{"x0": 20}, {"P0": 400}])
def test_a_wrong_start_lingers_until_x0_or_P0_is_mended(remedy):
    log, truth = Y[:200] + 20, X[:200] + 20
    before, after = run(log, P0=0.1), run(log, **{"P0": 0.1} | remedy)
    assert "Improve x0, or raise P0" in said(before) and after.report().ok
    assert error(after, truth) < 0.3 * error(before, truth)


def test_glitches_call_for_huber_or_nan_and_for_nothing_else():
    wild = np.arange(len(Y)) % 50 == 25
    log = Y + 100 * wild
    before = run(log, Q=0.01)
    assert "v_loss=Huber(2)" in said(before) and "lower Q" not in said(before)
    assert error(run(log, v_loss=fm.Huber(2))) < 0.2 * error(before)
    assert error(run(np.where(wild, np.nan, log))) < 0.2 * error(before)
    assert fm.tune(WALK, log, **TRUE).R > 100
    assert pytest.approx(1, rel=0.1) == fm.tune(WALK, np.where(wild, np.nan, log), **TRUE).R


def test_bursts_call_for_a_smaller_delta_and_not_for_a_longer_horizon():
    log = Y + 30 * (np.arange(len(Y)) % 100 >= 95)
    usual = error(run(log, v_loss=fm.Huber(2)))
    assert error(run(log, v_loss=fm.Huber(1))) < 0.9 * usual
    assert error(run(log, v_loss=fm.Huber(2), horizon=20)) == pytest.approx(usual, rel=0.05)


def test_jumps_call_for_a_loss_on_the_process_noise():
    truth = 10.0 * (np.arange(600) // 100 % 2)
    log, noise = truth + 0.3 * NOISE[:600], {"Q": 0.01, "R": 0.09}
    before = run(log, **noise)
    assert "w_loss=L1()" in said(before)
    assert error(run(log, **noise, w_loss=fm.L1()), truth) < 0.5 * error(before, truth)


def test_quantisation_goes_into_R_unless_the_model_is_nearly_exact():
    log, band = np.round(X), {"R": 1e-4, "v_loss": fm.Deadband(50)}
    assert error(run(log, R=1 / 12)) < 0.9 * min(error(run(log, R=1e-4)), error(run(log, **band)))
    ramp, truth = fm.Model.linear([[1, 1], [0, 1]], None, [1, 0]), np.arange(300) / 36.5
    plain, banded = (
        error(run(np.round(truth), ramp, horizon=100, Q=[0, 1e-10], **sensor), truth)
        for sensor in ({"R": 1 / 12}, band)
    )
    assert banded < 0.8 * plain


GAINS = fm.Model.discrete(
    lambda x, u, p: 0.5 * x + p["a"] * p["b"] * u[0],
    lambda x, u, p: x,
    states=1,
    inputs=1,
    params={"a": 1.0, "b": 1.0},
)
PUSH = NOISE[::-1][:1000]


def gain(true, U=PUSH, model=GAINS, **estimate):
    log = lfilter([0, 1], [1, -0.5], true * U) + 0.3 * NOISE[: len(U)]
    log = log if model.ny == 1 else np.c_[log, np.ones(len(U))]
    return run(log, model, U, Q=1e-6, R=0.09, estimate=estimate)


def test_an_undetermined_parameter_wants_excitation():
    before, after = (gain(2, U, a=fm.Parameter(1)) for U in (0 * PUSH, PUSH))
    assert "Excite it" in said(before) and after.report().ok
    assert abs(after.params["a"][-1] - 2) < 0.05 < abs(before.params["a"][-1] - 2)


def test_a_group_wants_one_member_fixed_or_measured():
    both = {"a": fm.Parameter(1), "b": fm.Parameter(1)}
    before = gain(2, **both)
    assert "Fix one of them" in said(before) and abs(before.params["a"][-1] - 2) > 0.3
    measured = fm.Model.discrete(
        lambda x, u, p: 0.5 * x + p["a"] * p["b"] * u[0],
        lambda x, u, p: [x[0], p["b"]],
        states=1,
        inputs=1,
        params=dict(GAINS.params),
    )
    for after in (gain(2, a=both["a"]), gain(2, model=measured, **both)):
        assert not after.report().undetermined
        assert after.params["a"][-1] == pytest.approx(2, abs=0.05)


def test_the_variance_and_the_drift_of_a_parameter():
    assert abs(gain(2, a=fm.Parameter(1e-6)).params["a"][-1] - 1) < 0.05
    faint = [gain(2, 0.01 * PUSH[:100], a=fm.Parameter(v)).params["a"] for v in (1, 1e4)]
    assert np.ptp(faint[1]) > 10 * np.ptp(faint[0])
    true = np.linspace(1, 2, 1000)
    slow, advised, fast = (
        rms(gain(true, a=fm.Parameter(1, drift=factor * 0.1**2 / 100)).params["a"] - true)
        for factor in (1e-3, 1, 1e3)
    )
    assert advised < 0.5 * min(slow, fast)


def test_tune_counts_a_wrong_parameter_as_noise():
    log = lfilter([0, 2], [1, -0.5], PUSH) + 0.3 * NOISE[:1000]
    assert fm.tune(GAINS, log, PUSH, **TRUE).Q > 0.5
    assert fm.tune(GAINS, log, PUSH, **TRUE, estimate={"a": fm.Parameter(1)}).Q < 0.02


def test_a_wide_P0_lets_the_start_fall_into_a_wrong_minimum():
    model = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: np.sin(x), states=1)
    log = np.full(30, np.sin(1.0))
    narrow, wide = (run(log, model, Q=0, R=0.1, x0=1.55, P0=P0).x[-1, 0] for P0 in (0.3, 1e4))
    assert abs(narrow - 1) < 0.1 < abs(wide - 1)


def test_one_factor_on_all_covariances_changes_only_P():
    plain, scaled = (run(Y[:300], Q=0.01 * c, R=c, P0=c, x_bounds=(-1, 1)) for c in (1, 100))
    assert_allclose(scaled.x, plain.x, atol=1e-4)
    assert_allclose(scaled.P, 100 * plain.P)


@pytest.mark.parametrize(
    "arrival", ["fixed", "zero", fm.DeadZoneArrival(1, 1, 10), fm.ForgettingArrival(100, 10)]
)
def test_other_arrival_costs_pay_only_when_Q_is_far_too_small(arrival):
    assert error(run(Y, Q=1e-7, arrival=arrival)) < 0.7 * error(run(Y, Q=1e-7))
    assert error(run(Y, arrival=arrival)) > error(run(Y))


def test_a_longer_horizon_helps_until_the_estimates_stop_changing():
    errors = [error(run(Y, horizon=n, arrival="zero")) for n in (2, 10, 40, 80)]
    assert errors[0] > errors[1] > errors[2] == pytest.approx(errors[3], rel=0.01)
