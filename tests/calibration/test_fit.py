"""fm.fit against least_squares, statsmodels and repeated experiments."""

import pickle
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from statsmodels.tsa.statespace.mlemodel import MLEModel

import fastmhe as fm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA = Path(__file__).parents[3] / "shared" / "data"
WIDE = fm.Parameter(1e6)


def first(x, u, p):
    return x[:1]


def lag(unit=1.0, **options):
    def f(x, u, p):
        return p["a"] * x + p["b"] * p["c"] / unit * u

    params = {"a": 0.3, "b": 0.5 * unit, "c": 1.0, "idle": 2.0}
    return fm.Model.discrete(
        f, first, states=1, inputs=["u"], outputs=["y"], params=params, **options
    )


LAG, START = lag(), {"Q": 1, "R": 1, "x0": 0, "P0": 1}
BOTH = {"estimate": {"a": WIDE, "b": WIDE}, **START}


def lag_log(seed, rows=300):
    rng = np.random.default_rng(seed)
    U = rng.normal(size=rows)
    Y = LAG.simulate(rng.normal(), U, Q=0.2, R=0.1, rng=rng, params={"a": 0.8, "b": 2})[1]
    return fm.Log(np.where(rng.random(rows) < 0.1, np.nan, Y[:, 0]), U)


def in_deviations(fit, truth):
    return [(fit.params[name] - value) / fit.std[name] for name, value in truth.items()]


TIGHT = {"xtol": 1e-7, "ftol": 1e-12, "maxiter": 2000, "disp": False}


class Peer(MLEModel):
    def __init__(self, log):
        super().__init__(log.Y, k_states=1)
        self.U, self["design", 0, 0], self["selection", 0, 0] = log.U, 1, 1
        self.ssm.initialize_known([0.0], [[1.0]])

    def update(self, params, **options):
        a, b, q, r = super().update(params, **options)
        self["transition"], self["state_intercept"] = np.array([[a]]), b * self.U[None]
        self["state_cov"], self["obs_cov"] = np.array([[q]]), np.array([[r]])


@pytest.mark.parametrize("options", [{}, {"unit": 1e-9}, {"unit": 1e9}, {"trace": False}])
def test_values_errors_and_noise_are_those_of_statsmodels(options):
    log, unit = lag_log(0, 100), options.get("unit", 1)
    peer = Peer(log).fit([0.8, 2, 0.2, 0.1], method="nm", cov_type="approx", **TIGHT)
    estimate = {"a": WIDE, "b": fm.Parameter(1e6 * unit**2)}
    fit, units = fm.fit(lag(**options), [log], estimate=estimate, **START), np.array([1, unit])
    ours = [fit.params["a"], fit.params["b"] / unit, fit.Q.item(), fit.R.item()]
    assert fit.converged and abs((ours - peer.params) / peer.bse).max() < 2e-3
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(fit.covariance / np.outer(units, units), peer.cov_params()[:2, :2], rtol=0.02)
    filtered = fm.EKF(fit.model, Q=fit.Q, R=fit.R, x0=0, P0=1).run(log.Y, log.U)
    assert filtered.log_likelihood.sum() == pytest.approx(fit.log_likelihood, abs=1e-7)


def test_batches_share_their_constants_as_in_least_squares():
    t, rng = np.linspace(0, 1, 9), np.random.default_rng(0)
    runs = [(T, c) for T in (250, 300, 350, 400) for c in (0.5, 2.0)]

    def exact(q, T, c):
        return c * np.exp(-q[0] * np.exp(-q[1] * 120 / T) * t)

    Y = np.array([exact([200, 10], *run) + 0.02 * rng.normal(size=9) for run in runs])
    guess, spread = np.array([100.0, 8]), np.array([1e3, 100])

    def residuals(q):
        return np.r_[np.ravel(Y - [exact(q, *run) for run in runs]) / 0.02, (q - guess) / spread]

    model = fm.Model.continuous(
        lambda x, u, p: -p["A"] * np.exp(-p["E"] * 120 / u[0]) * x, first,
        states=1, inputs=1, params={"A": 100, "E": 8}, dt=0.125, substeps=20,
    )  # fmt: skip
    logs = [fm.Log(y, np.full(9, T), x0=[c]) for y, (T, c) in zip(Y, runs, strict=True)]
    estimate = {"A": fm.Parameter(1e6), "E": fm.Parameter(1e4)}
    fit = fm.fit(model, logs, estimate=estimate, noise=False, Q=0, R=4e-4, x0=1, P0=0)
    best = least_squares(residuals, guess, xtol=1e-14)
    assert_allclose([fit.params["A"], fit.params["E"]], best.x, rtol=1e-3)
    assert_allclose(fit.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-2)


RATES = np.array([1.5, 1, 3, 1])


def hunt(x, k):
    return [k[0] * x[0] - k[1] * x[0] * x[1], k[3] * x[0] * x[1] - k[2] * x[1]]


def populations(guess, **options):
    return fm.Model.continuous(
        lambda x, u, p: hunt(x, p["k"]), lambda x, u, p: x,
        states=2, params={"k": guess}, dt=0.1, **{"substeps": 8} | options,
    )  # fmt: skip


@pytest.mark.parametrize(
    "guess, upper, options",
    [
        ([1, 1, 1, 1], np.inf, {}),
        ([0.1, 8, 0.3, 5], np.inf, {"substeps": "auto"}),
        ([10, 0.1, 10, 0.1], np.inf, {"method": "radau", "substeps": 2}),
        ([1, 1, 1, 1], 2.95, {}),
    ],
)
def test_predators_from_poor_guesses_with_unknown_first_states(guess, upper, options):
    rng = np.random.default_rng(1)
    times = [np.cumsum(rng.uniform(0.05, 0.15, rows)) for rows in (120, 60)]

    def simulated(z):
        return np.vstack([
            solve_ivp(lambda _, x: hunt(x, z[:4]), t[[0, -1]], x0, "DOP853", t, rtol=1e-11).y.T
            for t, x0 in zip(times, z[4:].reshape(2, 2), strict=True)
        ])  # fmt: skip

    truth, prior = np.r_[RATES, 1, 1, 4, 2.5], np.r_[guess, 2, 2, 2, 2]
    Y = simulated(truth) + 0.1 * rng.normal(size=(180, 2))
    Y[rng.random(Y.shape) < 0.2] = np.nan
    widths, limit = np.repeat([100, 2], 4), np.where(np.arange(8) == 2, upper, np.inf)
    best = least_squares(
        lambda z: np.r_[np.nan_to_num(simulated(z) - Y).ravel() / 0.1, (z - prior) / widths],
        np.minimum(truth, limit - 1e-3), bounds=(0, limit), diff_step=1e-6, xtol=1e-12, ftol=1e-12,
    )  # fmt: skip
    logs = [fm.Log(y, t=t) for y, t in zip(np.split(Y, [120]), times, strict=True)]
    estimate = {"k": fm.Parameter(1e4, bounds=(0, limit[:4]))}
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = fm.fit(
            populations(guess, **options), logs, estimate=estimate, noise=False,
            Q=0, R=0.01, x0=2, P0=4,
        )  # fmt: skip
    covariance = np.linalg.inv(best.jac.T @ best.jac)[:4, :4]
    assert fit.converged and abs((fit.params["k"] - best.x[:4]) / fit.std["k"]).max() < 0.01
    assert_allclose(fit.std["k"], np.sqrt(np.diag(covariance)), rtol=0.02)
    assert fit.on_bounds == ["k[2]"] * (upper < 3)
    assert ["k[2] ended on its bound" in str(each.message) for each in said] == [True] * (upper < 3)


@pytest.mark.parametrize("noise", [False, True])
def test_bocks_problem_whose_free_run_grows_by_1e26(noise):
    def f(x, u, p):
        return [x[1], 3600 * x[0] - (3600 + p["p"] ** 2) * np.sin(p["p"] * x[2]), 1]

    model = fm.Model.continuous(f, first, states=3, params={"p": 1.0}, dt=0.02, substeps=20)
    Y = np.sin(np.pi * 0.02 * np.arange(51)) + 0.05 * np.random.default_rng(0).normal(size=51)
    start = {"Q": 0, "R": 0.0025, "x0": [0, np.pi, 0], "P0": 0}
    fit = fm.fit(model, [Y], estimate={"p": WIDE}, noise=noise, **start)
    assert fit.converged and fit.params["p"] == pytest.approx(np.pi, abs=1e-5)


def pendulum(sign):
    return fm.Model.continuous(
        lambda x, u, p: [x[1], u[0] + sign * p["g"] * np.sin(x[0]) - p["d"] * x[1]], first,
        states=2, inputs=1, params={"g": 1.0, "d": 3.0}, G=[0, 1], dt=0.05, substeps=2,
    )  # fmt: skip


PENDULUM = {"g": 9.81, "d": 0.4}


def swing(model, Q, rng, feedback, rows):
    plant = fm.EKF(model, Q=0, R=1, x0=0, P0=0)
    plant.set_params(PENDULUM)
    x, Y, U = 0.3 * rng.normal(size=2), [], []
    for k in range(rows):
        Y.append(x[0] + 0.01 * rng.normal())
        U.append(
            4 * np.sin(k / 7)
            + 2 * rng.normal()
            - feedback * (25 * Y[-1] + 4 * (Y[-1] - Y[k - 1]) / 0.05)
        )
        plant.reset(x)
        x = plant.predict(U[-1]) + [0, Q**0.5 * rng.normal()]
    return fm.Log(Y, U)


@pytest.mark.filterwarnings("ignore:The innovations", "ignore:There are outliers")
@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("Q, noise", [(1e-3, True), (1e-3, False), (0, True), (0, False)])
def test_the_standard_errors_are_honest(upright, Q, noise):
    model, rng, errors = pendulum(1 if upright else -1), np.random.default_rng(0), []
    start = {"Q": Q * 100**noise, "R": 1e-4 * 100**noise, "x0": 0, "P0": 0.09}
    for _ in range(40):
        logs = [swing(model, Q, rng, upright, rows) for rows in (60, 100)]
        fit = fm.fit(model, logs, estimate=dict.fromkeys(PENDULUM, WIDE), noise=noise, **start)
        assert fit.converged
        errors.append(in_deviations(fit, PENDULUM))
    # Three standard errors of an RMS of 40 draws.
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=0.34)


@pytest.mark.skipif(not DATA.exists(), reason="the real logs are not distributed")
@pytest.mark.parametrize("offset", [0, 2, -2])
def test_a_real_house_has_pysips_values(offset):
    published = {"Ro": (0.017593, 0.000927), "Ri": (0.001984, 0.000075)}
    published |= {"Cw": (169.597, 7.663), "Ci": (18.946, 0.772)}

    def rates(x, u, p):
        Ro, Ri, Cw, Ci = (np.exp(p[name]) for name in published)
        return [((u[0] - x[0]) / Ro + (x[1] - x[0]) / Ri) / Cw, ((x[0] - x[1]) / Ri + u[1]) / Ci]

    guess = np.log([1e-2, 1e-3, 116, 11.6]) + offset * np.array([1, 1, -1, 0])
    model = fm.Model.continuous(
        rates, lambda x, u, p: x[1], states=2, inputs=["outside", "heating"], outputs=["inside"],
        params=dict(zip(published, guess, strict=True)), dt=1 / 48, substeps=8, hold="linear",
    )  # fmt: skip
    start = {"Q": [1e-2, 0], "R": 1e-2, "x0": [26, 26.7], "P0": [1, 0.01]}
    estimate = dict.fromkeys(published, fm.Parameter(1e4))
    with pytest.warns(RuntimeWarning, match="outliers|correlated"):
        fit = fm.fit(model, [pd.read_csv(DATA / "house.csv")], estimate=estimate, **start)
    assert fit.converged and fit.log_likelihood > 328
    for name, (value, error) in published.items():
        assert abs(np.exp(fit.params[name]) - value) < 0.3 * error
        assert 0.8 < fit.std[name] * value / error < 1.25


@pytest.mark.parametrize("variance", [1, 1e6, 1e20, 1e24])
def test_it_names_what_the_logs_cannot_separate(variance):
    estimate = dict.fromkeys(LAG.params, fm.Parameter(variance))
    with pytest.warns(
        RuntimeWarning, match="not determine idle|b and c only in combination"
    ) as said:
        fit = fm.fit(LAG, [lag_log(0)], estimate=estimate, **START)
    assert len(said) == 2 and fit.converged and fit.undetermined == [("b", "c"), ("idle",)]
    assert fit.params["idle"] == 2 and fit.std["idle"] == pytest.approx(variance**0.5)
    alone = fm.fit(LAG, [lag_log(0)], **BOTH)
    assert fit.params["b"] * fit.params["c"] == pytest.approx(alone.params["b"], rel=1e-3)
    assert fit.std["a"] == pytest.approx(alone.std["a"], rel=0.1)
    assert str(fit).count("not determined") == 3


def test_a_prior_pulls_as_in_bayes_rule_and_no_variance_fixes():
    model = fm.Model.discrete(
        first, lambda x, u, p: p["m"] + p["n"], states=1, params={"m": 1, "n": 5}
    )
    estimate = {"n": fm.Parameter(0), "m": fm.Parameter(1)}
    fit = fm.fit(model, [[7.0, 8, 9], [8.0]], estimate=estimate, noise=False, **START)
    assert fit.params == pytest.approx({"n": 5, "m": 2.6}) and not fit.findings
    assert_allclose(fit.covariance, [[0, 0], [0, 1 / 5]], rtol=1e-4)
    assert dict(model.params) == {"m": 1, "n": 5}


@pytest.mark.parametrize("Q", [0, 1e-6])
def test_a_step_that_biases_the_fit_is_told(Q):
    def fitted(substeps):
        model = fm.Model.continuous(
            lambda x, u, p: p["k"] * (u - x), first,
            states=1, inputs=1, params={"k": 1}, dt=1, substeps=substeps,
        )  # fmt: skip
        return fm.fit(model, [(Y, U)], estimate={"k": WIDE}, noise=False, Q=Q, R=1e-4, x0=0, P0=0)

    U = np.random.default_rng(0).normal(size=200)
    Y = fm.Model.linear(np.exp(-1), 1 - np.exp(-1), 1).simulate(0, U, R=1e-4, rng=1)[1]
    with pytest.warns(RuntimeWarning, match=r"estimate of 'k'.* substeps=\d") as said:
        assert abs(in_deviations(fitted(1), {"k": 1})[0]) > 5
    named = int(str(said[0].message).split("substeps=")[1].split()[0])
    assert abs(in_deviations(fitted(named), {"k": 1})[0]) < 3


def test_held_noise_that_is_too_small_is_told():
    with pytest.warns(RuntimeWarning, match="larger than Q and R say, so std is too small"):
        fit = fm.fit(LAG, [lag_log(0)], noise=False, **BOTH | {"Q": 0.02, "R": 0.01})
    assert (fit.Q.item(), fit.R.item()) == (0.02, 0.01)


def test_executors_give_the_same_numbers():
    distributed, logs = pytest.importorskip("distributed"), [lag_log(seed, 40) for seed in range(3)]
    alone = fm.fit(LAG, logs, **BOTH)
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        pools = ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))
        for executor in (*pools, client.get_executor()):
            with executor:
                fit = pickle.loads(pickle.dumps(fm.fit(LAG, logs, executor=executor, **BOTH)))
            assert fit.params == alone.params
            assert_array_equal(fit.covariance, alone.covariance)


@pytest.mark.parametrize("threads", [0, 2])
def test_ctrl_c_stops_it_and_progress_shows(threads, monkeypatch):
    shown, logs = [], [lag_log(0, 3000)] * 2

    def say(self, text):
        shown.append(text)
        if "pass 5 " in text and threading.current_thread() is threading.main_thread():
            signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(fm._progress.Progress, "say", say)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        fm.fit(LAG, logs, executor=pool if threads else None, **BOTH)
    assert shown[-1].startswith("Fitting: pass 5 over the logs, cost")


def test_each_form_of_log_reads_alike():
    log = lag_log(0)
    frame = pd.DataFrame({"y": log.Y, "note": "a", "u": log.U})
    forms = [log, frame, [frame], [(log.Y, log.U, None)], iter([log]), frame.to_dict("list")]
    assert len({fm.fit(LAG, logs, **BOTH).params["a"] for logs in forms}) == 1


UNNAMED = fm.Model.discrete(
    lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=2, params={"a": 1}
)
TABLE = pd.DataFrame({"y": np.sin(np.arange(30)), "u": 1.0})


@pytest.mark.parametrize(
    "change, message",
    [
        ({"logs": []}, "logs is empty"),
        ({"logs": [TABLE, TABLE[:0]]}, r"logs\[1\] is empty"),
        ({"logs": [TABLE.assign(y=np.nan)]}, r"logs\[0\] is empty"),
        ({"logs": [TABLE, TABLE.rename(columns={"y": "z"})]}, r"In logs\[1\].*'y'"),
        ({"logs": [TABLE, TABLE[["y"]]]}, r"In logs\[1\], U is missing"),
        (
            {"model": UNNAMED, "logs": [TABLE, TABLE[["u", "y"]]], "estimate": {}},
            r"In logs\[1\], Y has the columns \['u', 'y'\], but an earlier log",
        ),
        ({"logs": "log.csv"}, "fm.read_log"),
        ({"logs": [1.0, 2.0]}, r"logs\[0\].*no log"),
        ({"logs": [fm.Log(TABLE, x0=[1, 2])]}, r"In logs\[0\], x0"),
        ({"logs": [TABLE[:2]]}, "2 measurements, too few"),
        ({"estimate": {"a": fm.Parameter(1, drift=1)}}, "'a' a drift"),
        ({"estimate": {"z": WIDE}}, "'z'"),
        ({"share": ["y"]}, "list of lists"),
        ({"share": [["z"]]}, "share names 'z'"),
        ({"share": [["y"]], "noise": False}, "noise is False"),
        ({"Q": 0, "R": 0}, "Q is zero"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.fit(**{"model": LAG, "logs": [TABLE], **BOTH} | change)


@pytest.mark.parametrize("Q", [0, 1])
@pytest.mark.parametrize("name", ["f", "h"])
def test_a_start_where_the_model_is_not_finite_is_named(name, Q):
    functions = {"f": first, "h": first, name: lambda x, u, p: np.log(p["a"] - 2) + x}
    model = fm.Model.discrete(**functions, states=1, params={"a": 1})
    with pytest.raises(
        ValueError, match=rf"logs\[0\].* {name} or its derivative is not finite in row 0"
    ):
        fm.fit(model, [np.ones(9)], estimate={"a": WIDE}, **START | {"Q": Q})


def test_validation_has_the_errors_of_a_filter_and_of_a_simulation():
    fit, logs = fm.fit(LAG, [lag_log(0)], **BOTH), [lag_log(1), lag_log(2, 200)]
    kf, (a, b), errors = fm.EKF(fit.model, Q=fit.Q, R=fit.R, x0=0, P0=1), fit.params.values(), []
    squares = []
    for log in logs:
        kf.reset()
        history = kf.run(log.Y, log.U)
        squares += list(history.innovation**2)
        ahead = np.r_[0, (a * history.x[:, 0] + b * log.U)[:-1]]
        free = fit.model.simulate(kf.smooth(log.Y, log.U).x[0], log.U)[1][:, 0]
        errors.append([log.Y - ahead, log.Y - free])
    result = fit.validate(logs)
    right = np.sqrt(np.nanmean(np.hstack(errors) ** 2, axis=1))
    assert_allclose([result.one_step["y"], result.free_run["y"]], right, rtol=1e-9)
    assert result.ok and result.innovations["y"].size == pytest.approx(np.nanmean(squares) ** 0.5)
    assert f"{right[1]:.3g}" in str(result)
    changed = fit.validate([fm.Log(logs[0].Y + 3, logs[0].U)])
    assert not changed.ok and "above their predictions" in str(changed)
    pytest.importorskip("matplotlib").use("agg")
    lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[0].lines}
    assert_allclose(lines["free run"][-200:], free)
    assert len(fit.plot("y").axes) == 2


def test_an_unstable_plant_validates_one_step_ahead():
    model, rng = pendulum(1), np.random.default_rng(0)
    logs = [swing(model, 1e-3, rng, True, 300) for _ in range(2)]
    estimate = dict.fromkeys(PENDULUM, WIDE)
    result = fm.fit(model, logs[:1], estimate=estimate, Q=1, R=1, x0=0, P0=100).validate(logs[1:])
    assert result.one_step["y0"] < 0.02 and result.free_run["y0"] > 1
