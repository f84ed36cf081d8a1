"""Huber, L1 and dead-band losses, against IPOPT with slack variables."""

import judge
import numpy as np
import pytest
from judged_losses import for_judge
from numpy.testing import assert_allclose
from statsmodels.datasets import nile

import fastmhe as fm
from fastmhe._problems.small import CART

DIAGONAL = {"Q": (0.01, 0.02), "R": (0.02, 0.03)}
CORRELATED = {"Q": [[0.01, 0.008], [0.008, 0.02]], "R": [[0.02, -0.012], [-0.012, 0.03]]}
START = {"x0": (0.6, 0.4), "P0": 0.3}
LOSSES = {
    "Huber": fm.Huber(0.7),
    "L1": fm.L1(1.5),
    "dead band": fm.Deadband(0.4, 2.0),
    "first channel": [fm.Huber(0.5), None],
    "second channel": [None, fm.L1()],
    "one each": [fm.Deadband(0.2), fm.Huber(1.0)],
}


def f(x, u, p):
    return [0.9 * x[0] + 0.2 * np.sin(x[1]) + u[0], 0.8 * x[1] - 0.2 * x[0]]


def h(x, u, p):
    return [x[0] + 0.3 * x[1], x[1] + 0.05 * x[0] ** 2]


MODEL, FUNCTIONS = fm.Model.discrete(f, h, states=2, inputs=1), judge.functions(f, h, 2, 1)
U = 0.3 * np.sin(np.arange(10.0))
_, Y = MODEL.simulate([0.8, 0.5], U, **DIAGONAL, rng=0)
Y[2, 0] += 2.0
Y[6:] += 0.8
Y[4, 0] = np.nan


def judged(options):
    return {name: for_judge(v) if "loss" in name else v for name, v in options.items()}


def check_window(**options):
    mhe = fm.MHE(MODEL, horizon=len(Y), tol=1e-9, **START, **options)
    estimates = [mhe.step(y, u) for y, u in zip(Y, U, strict=True)]
    window = judge.solve_window(*FUNCTIONS, Y, U, prior=tuple(START.values()), **judged(options))
    assert all(estimate.ok for estimate in estimates)
    assert estimates[-1].cost == pytest.approx(window.cost, rel=1e-7)
    assert_allclose(estimates[-1].trajectory, window.X, atol=1e-6)


@pytest.mark.parametrize("noise", [DIAGONAL, CORRELATED], ids=["diagonal", "correlated"])
@pytest.mark.parametrize("side", ["v_loss", "w_loss"])
@pytest.mark.parametrize("name", LOSSES)
def test_loss_matches_ipopt(name, side, noise):
    check_window(**{side: LOSSES[name]}, **noise)


@pytest.mark.parametrize("noise", [DIAGONAL, CORRELATED], ids=["diagonal", "correlated"])
@pytest.mark.parametrize("name", ["Huber", "L1", "first channel"])
def test_losses_on_both_noises_with_bounds(name, noise):
    bounds = {"w_bounds": (-0.1, 0.25), "x_bounds": ([-1, -0.2], None), "v_bounds": (-0.6, None)}
    check_window(v_loss=fm.Huber(1.0), w_loss=LOSSES[name], **bounds, **noise)


def test_loss_on_a_noise_without_variance_does_nothing():
    check_window(w_loss=fm.L1(), Q=(0.01, 0.0), R=0.02)


@pytest.mark.parametrize(
    "options",
    [
        DIAGONAL | {"v_loss": fm.Huber(0.7)},
        CORRELATED | {"v_loss": [None, fm.Huber(0.7)], "w_loss": fm.Huber(0.5)},
        CORRELATED | {"v_loss": fm.L1(1.5)},
        DIAGONAL | {"v_loss": fm.Deadband(0.4, 2.0)},
        DIAGONAL | {"w_loss": fm.L1(0.8)},
    ],
    ids=["Huber", "Huber on both", "L1", "dead band", "L1 on w"],
)
def test_a_window_that_moves_on_without_news_keeps_its_solution(options):
    mhe = fm.MHE(MODEL, horizon=3, tol=1e-9, **START, **options)
    mhe.run(Y[:6], U[:6])
    before, after = (mhe.step(y, U[6]).trajectory for y in (Y[6], np.nan * Y[6]))
    assert_allclose(after[:-1], before[1:], atol=1e-6)


@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
@pytest.mark.parametrize(
    "options",
    [
        DIAGONAL | {"v_loss": fm.Huber(0.7)},
        CORRELATED | {"v_loss": [None, fm.Huber(0.7)], "w_loss": fm.Huber(0.5)},
    ],
    ids=["on v", "on both"],
)
def test_the_arrival_cost_under_huber_matches_ipopt(options, arrival):
    history = fm.MHE(MODEL, horizon=3, tol=1e-9, arrival=arrival, **START, **options).run(Y, U)
    windows = judge.run(*FUNCTIONS, Y, U, horizon=3, arrival=arrival, **START, **judged(options))
    assert_allclose(history.x, [window.X[-1] for window in windows], atol=1e-6)


@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
@pytest.mark.parametrize("loss", [fm.L1(1.5), fm.Deadband(0.5, 1.5)], ids=str)
@pytest.mark.parametrize("y", [4.0, 40.0])
def test_a_linear_loss_enters_the_arrival_cost_with_its_slope_over_the_residual(loss, arrival, y):
    # The loss moves a prior of unit variance by its slope, which leaves a residual of y - 1.5.
    walk = fm.Model.linear(1, None, 1)
    mhe = fm.MHE(walk, horizon=1, Q=0.1, R=1, x0=0, P0=1, v_loss=loss, arrival=arrival)
    history = mhe.run([y, np.nan, np.nan])
    assert_allclose(history.x, 1.5)
    assert history.arrival["trace"][2] == pytest.approx(1 / (1 + 1.5 / (y - 1.5)) + 0.1)


@pytest.mark.parametrize("loss", [fm.Huber(1.5), fm.L1(), fm.Deadband(0.5)], ids=str)
@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
def test_outlier_does_not_enter_the_prior(loss, arrival):
    model, log = fm.Model.linear(1.0, None, 1.0), np.zeros(12)
    log[5] = 1e4
    mhe = fm.MHE(model, horizon=2, Q=0.01, R=1, x0=0, P0=1, v_loss=loss, arrival=arrival)
    assert np.abs(mhe.run(log).x[8:]).max() < 1


def test_huber_shrugs_off_outliers_on_the_cart():
    robust, plain = (
        fm.MHE(CART.model(), v_loss=loss, **CART.settings) for loss in (fm.Huber(1.5), None)
    )

    def error(mhe, states, log, inputs):
        mhe.reset()
        return np.sqrt(np.mean((mhe.run(log, inputs).x - states)[20:] ** 2))

    for seed in range(10):
        states, clean, inputs = CART.simulate(seed)
        rng, log = np.random.default_rng(seed), clean.copy()
        hit = rng.choice(log.size, log.size // 20, replace=False)
        log.flat[hit] += 150 * np.sqrt(CART.settings["R"]) * rng.choice([-1, 1], len(hit))
        usual = error(plain, states, clean, inputs)
        assert error(robust, states, log, inputs) < 2 * usual
        assert error(plain, states, log, inputs) > 5 * usual


def test_l1_finds_the_drop_of_the_nile():
    years, flow = nile.load().data.to_numpy().T
    settings = {"horizon": 10, "Q": 1469.1, "R": 15099.0, "x0": flow[0], "P0": 1e7}
    history = fm.MHE(fm.Model.linear(1.0, None, 1.0), w_loss=fm.L1(), **settings).smooth(flow)
    changes = np.diff(history.x[:, 0])
    assert history.ok.all()
    assert years[changes.argmin()] == 1898
    assert -changes.min() > 3 * np.sort(np.abs(changes))[-2]
    assert np.mean(np.abs(changes) < 1e-6) > 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.Huber(0), "Huber's delta"),
        (lambda: fm.Huber("wide"), "Huber's delta"),
        (lambda: fm.L1(-1), "L1's weight"),
        (lambda: fm.Deadband(np.nan), "Deadband's width"),
        (lambda: [fm.L1()], "v_loss has 1 entries"),
        (lambda: "huber", "v_loss holds 'huber'"),
    ],
)
def test_bad_loss_is_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.MHE(MODEL, horizon=3, v_loss=make(), **START, **DIAGONAL)


@pytest.mark.parametrize("loss", [fm.Deadband(1), fm.L1()])
def test_the_smoothing_arrival_cost_stays_near_full_information(loss):
    problem = CART
    X, Y, U = problem.simulate(0, 120)
    errors = [
        np.std(fm.MHE(problem.model(), **problem.settings | options, v_loss=loss).run(Y, U).x - X)
        for options in ({"horizon": 8}, {"horizon": None})
    ]
    assert errors[0] < 1.2 * errors[1]
