"""Constrained and nonlinear windows against CasADi with IPOPT."""

import judge
import numpy as np
import pytest
from common import assert_close

import fastmhe as fm

PARAMS = {"damping": 0.3, "gain": 1.0}
TUNING = {"Q": [1e-3, 1e-2], "R": [1e-2, 4e-2], "x0": [0.5, 0.0], "P0": 0.5}
CORRELATED_Q = [[1e-3, 2e-3], [2e-3, 1e-2]]


def rates(x, u, p):
    return [x[1], p["gain"] * u[0] - np.sin(x[0]) - p["damping"] * x[1]]


def sensors(x, u, p):
    return [np.sin(x[0]), x[1] + 0.1 * u[0]]


MODEL = fm.Model.continuous(rates, sensors, states=2, inputs=1, params=PARAMS, dt=0.2)
F, H = judge.functions(rates, sensors, 2, 1, PARAMS, dt=0.2)
U = 0.5 * np.sin(0.4 * np.arange(14))[:, None]
Y = MODEL.simulate([1, 0], U, Q=TUNING["Q"], R=TUNING["R"], rng=0)[1]
Y[3, 0] = Y[7] = np.nan

CONSTRAINTS = {
    "linear": (lambda x, u, p: [x[0] + x[1]], -0.3, 0.8, None),
    "nonlinear": (lambda x, u, p: [x[0] ** 2 + x[1] ** 2], None, 0.6, None),
    "equality": (lambda x, u, p: [x[0] ** 2 + 2 * x[1] ** 2], 1.0, 1.0, None),
    "soft": (lambda x, u, p: [x[0] ** 2, x[1] * u[0]], [0.1, -0.05], [0.5, 0.05], 20.0),
    "soft equality": (lambda x, u, p: [x[0] ** 2 + x[1] ** 2], 0.5, 0.5, 5.0),
}
BOUNDS = {
    "x": {"x_bounds": ([-0.2, -0.5], [0.9, None])},
    "w": {"w_bounds": ([-0.01, 0.0], 0.05)},
    "correlated w": {"w_bounds": (-0.02, 0.03), "Q": CORRELATED_Q},
    "v": {"v_bounds": (-0.12, [0.1, 0.2])},
    "correlated v": {"v_bounds": (-0.12, 0.15), "R": [[1e-2, 1e-2], [1e-2, 4e-2]]},
    "equal": {"w_bounds": ([0, None], [0, None])},
}


def for_judge(options):
    def side(value, open_end):
        return [open_end if v is None else v for v in value] if isinstance(value, list) else value

    return {
        name: (side(value[0], -np.inf), side(value[1], np.inf)) if "bounds" in name else value
        for name, value in options.items()
    }


def check_run(ours, theirs, horizon=4, model=MODEL, f=F):
    mhe = fm.MHE(model, horizon=horizon, tol=1e-10, **TUNING | ours)
    windows = judge.run(f, H, Y, U, horizon=horizon, **TUNING | theirs)
    for y, u, window in zip(Y, U, windows, strict=True):
        estimate = mhe.step(y, u)
        assert estimate.ok
        np.testing.assert_allclose(estimate.trajectory, window.X, atol=1e-6)
        assert estimate.cost == pytest.approx(window.cost, rel=1e-5, abs=1e-7)
    return np.array([window.X[-1] for window in windows])


@pytest.mark.parametrize("name", BOUNDS)
def test_bounds(name):
    bounded = check_run(BOUNDS[name], for_judge(BOUNDS[name]))
    free = {key: value for key, value in BOUNDS[name].items() if "bounds" not in key}
    assert np.abs(fm.MHE(MODEL, horizon=4, **TUNING | free).run(Y, U).x - bounded).max() > 1e-3


@pytest.mark.parametrize("names", [*([name] for name in CONSTRAINTS), ["linear", "soft"]], ids=str)
def test_constraints(names):
    chosen = [CONSTRAINTS[name] for name in names]
    theirs = [judge.Constraint(judge.function(g, 2, 1), *rest) for g, *rest in chosen]
    check_run({"constraints": [fm.Constraint(*c) for c in chosen]}, {"constraints": theirs})


def test_full_information_and_smooth():
    check_run(BOUNDS["x"], for_judge(BOUNDS["x"]), horizon=None)
    prior = TUNING["x0"], TUNING["P0"]
    window = judge.solve_window(
        F, H, Y, U, Q=TUNING["Q"], R=TUNING["R"], prior=prior, **for_judge(BOUNDS["x"])
    )
    history = fm.MHE(MODEL, horizon=2, tol=1e-10, **TUNING, **BOUNDS["x"]).smooth(Y, U)
    np.testing.assert_allclose(history.x, window.X, atol=1e-6)


@pytest.mark.parametrize("Q", [TUNING["Q"], CORRELATED_Q], ids=["independent", "correlated"])
@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
def test_noise_that_is_not_additive(Q, arrival):
    def f(x, u, p, w):
        return [
            x[0] * np.exp(w[0]) + 0.2 * x[1],
            x[1] + 0.2 * (u[0] - np.sin(x[0] + 3 * w[1])) + w[1],
        ]

    x, u, w = (judge.ca.SX.sym(name, size) for name, size in (("x", 2), ("u", 1), ("w", 2)))
    theirs = judge.ca.Function("f", [x, u, w], [judge.ca.vertcat(*f(x, u, None, w))])
    model = fm.Model.discrete(f, sensors, states=2, inputs=1, noises=2)
    options = {"Q": Q, "arrival": arrival, "w_bounds": (-0.05, 0.05)}
    check_run(options, options, model=model, f=theirs)


def test_estimated_parameters_with_drift_and_an_active_bound():
    estimate = {
        "gain": fm.Parameter(0.2, drift=1e-3),
        "damping": fm.Parameter(0.1, bounds=(0.3, 0.32)),
    }
    history = fm.MHE(MODEL, horizon=4, tol=1e-10, estimate=estimate, **TUNING).run(Y, U)
    f, h = judge.functions(rates, sensors, 2, 1, PARAMS, ("gain", "damping"), dt=0.2)
    windows = judge.run(
        f, h, Y, U, horizon=4, Q=[*TUNING["Q"], 1e-3, 0], R=TUNING["R"], x0=[0.5, 0, 1, 0.3],
        P0=[0.5, 0.5, 0.2, 0.1], x_bounds=([-np.inf] * 3 + [0.3], [np.inf] * 3 + [0.32]),
    )  # fmt: skip
    ours = np.column_stack([history.x, history.params["gain"], history.params["damping"]])
    np.testing.assert_allclose(ours, [window.X[-1] for window in windows], atol=1e-6)
    assert np.isclose(history.params["damping"][1:, None], [0.3, 0.32]).any()
    assert history.P.shape == (len(Y), 2, 2)


def test_changed_parameters_and_bounds_hold_from_then_on():
    mhe = fm.MHE(MODEL, horizon=None, tol=1e-10, **TUNING)
    mhe.run(Y[:6], U[:6])
    mhe.set_params(gain=3.0)
    mhe.set_bounds(x_bounds=(None, [0.2, None]))
    mhe.run(Y[6:10], U[6:10])
    mhe.set_bounds(x_bounds=None)
    mhe.run(Y[10:-1], U[10:-1])

    # For the judge, the gain and the bound are two more inputs.
    k = np.arange(len(Y))
    inputs = np.column_stack([U, np.where(k < 6, 1, 3), np.where((k >= 6) & (k < 10), 0.2, 100)])
    f, h = judge.functions(
        lambda x, u, p: rates(x, u, PARAMS | {"gain": u[1]}), sensors, 2, 3, dt=0.2
    )
    below = judge.Constraint(judge.function(lambda x, u, p: [x[0] - u[2]], 2, 3), None, 0)
    window = judge.solve_window(
        f,
        h,
        Y,
        inputs,
        Q=TUNING["Q"],
        R=TUNING["R"],
        prior=(TUNING["x0"], 0.5),
        constraints=[below],
    )
    assert_close(mhe.update(Y[-1], U[-1]).trajectory, window.X, 1e-6)
    assert window.X[6:10, 0].max() == pytest.approx(0.2)


def test_a_minimum_on_a_kink_of_the_model_counts_as_converged():
    # Each straight piece of the table alone would put the estimate on the other side of zero.
    table = fm.Model.discrete(
        lambda x, u, p: x, lambda x, u, p: np.interp(x, [-9, 0, 9], [-27, 0, 9]), states=1
    )
    estimate = fm.MHE(table, horizon=3, Q=1, R=1, x0=-2, P0=1).update(1.0)
    assert estimate.ok
    assert abs(estimate.x[0]) < 1e-3
