"""tune's filters are the EKF. Its share=, reference= and warnings."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import fastmhe as fm

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
RNG = np.random.default_rng(0)
U = np.sin(np.arange(200)[:, None] / [5, 9, 13])
TIMES = np.cumsum(RNG.choice([0, 0.05, 0.1, 0.2], 200))


def swinging(x, u, p, w=(0, 0)):
    return [x[1] + w[0], u[0] - p["g"] * np.sin(x[0]) - 0.2 * x[1] + w[1] * np.cos(x[0])]


def swing(**options):
    shape = {"states": 2, "inputs": 3, "params": {"g": 4.0}, "dt": 0.1, "substeps": 4}
    return fm.Model.continuous(swinging, lambda x, u, p: [x[0], x[0] * x[1]], **shape | options)


def spinning(x, u, p):
    return fm.rotation.multiply(x, fm.rotation.from_rotvec(0.3 * u))


def sightings(x, u, p):
    return [*fm.rotation.rotate(x, [0, 0, 1]), *fm.rotation.rotate(x, [1, 0, 0])]


SPIN = fm.Model.discrete(spinning, sightings, states=4, inputs=3, quaternions=[0])
CORRELATED = np.array([[1, 0.5], [0.5, 1]])
CASES = {
    "instants": (swing(), {"t": TIMES}),
    "ramps": (swing(hold="linear"), {"t": TIMES}),
    "noise as an argument": (swing(noises=2), {"Q": 1e-2 * CORRELATED}),
    "correlations": (swing(), {"Q": 1e-3 * CORRELATED, "R": 1e-2 * CORRELATED}),
    "angles": (swing(angles=[0]), {"x0": [6.3, 0]}),
    "radau": (swing(method="radau", substeps=1), {}),
    "clip": (swing(), {"clip": (-0.3, None)}),
    "drift": (swing(), {"estimate": {"g": fm.Parameter(1, drift=1e-4, bounds=(0, 4))}}),
    "an exact sensor": (swing(), {"R": [0, 1e-2]}),
    "no prior": (swing(), {"P0": 1e12}),
    "quaternions": (SPIN, {"x0": [1, 0, 0, 0], "Q": 1e-4}),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_the_ekfs_and_no_neighbour_is_better(case):
    model, changes = CASES[case]
    given = {"Q": 1e-3, "R": 1e-2, "x0": 0.1, "P0": 0.1} | changes
    t = given.pop("t", None)
    Y = model.simulate(0.1 if model.nx == 2 else given["x0"], U, Q=given["Q"], R=1e-2, rng=0)[1]
    Y[np.random.default_rng(1).random(Y.shape) < 0.2] = np.nan

    def log_likelihood(Q, R):
        return fm.EKF(model, **given | {"Q": Q, "R": R}).run(Y, U, t=t).log_likelihood.sum()

    tuned = fm.tune(model, Y, U, t=t, **given)
    best = log_likelihood(tuned.Q, tuned.R)
    # The two filters normalise a quaternion differently, in the third order of a correction.
    assert tuned.converged and abs(tuned.log_likelihood - best) < (0.1 if model is SPIN else 1e-5)
    for q, r in ((0.9, 1), (1.1, 1), (1, 0.9), (1, 1.1)):
        assert log_likelihood(q * tuned.Q, r * tuned.R) < best


WALK = fm.Model.linear(np.diag([1, 0.9]), None, [[1, 0], [1, 1], [0, 1]], states=["a", "b"])
START = {"Q": 1, "R": 1, "x0": 0, "P0": 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_reference", [False, True])
def test_shared_variances_and_a_reference_against_a_simplex_search(has_reference):
    X, Y = WALK.simulate(0, steps=300, Q=[0.1, 0.3], R=[0.5, 2, 0.5], rng=0)
    X[::3], X[1::3, 0] = np.nan, np.nan

    def cost(logs):
        q, p, r, s = np.exp(logs)
        history = fm.KalmanFilter(WALK, Q=[q, p], R=[r, s, r], x0=0, P0=1).run(Y)
        if not has_reference:
            return -history.log_likelihood.sum()
        e, P = X - history.x, history.P
        both = np.linalg.solve(P[2::3], e[2::3, :, None])[..., 0] * e[2::3]
        one = e[1::3, 1] ** 2 / P[1::3, 1, 1] + np.log(P[1::3, 1, 1])
        return (both.sum() + np.linalg.slogdet(P[2::3])[1].sum() + one.sum()) / 2

    reference = pd.DataFrame(X[:, ::-1], columns=["b", "a"]) if has_reference else None
    tuned = fm.tune(WALK, Y, share=[["y0", "y2"]], reference=reference, **START)
    right = minimize(
        cost, np.zeros(4), method="Nelder-Mead", options={"fatol": 1e-8, "xatol": 1e-5}
    )
    assert_allclose(
        [*np.diag(tuned.Q), *np.diag(tuned.R)], np.exp(right.x[[0, 1, 2, 3, 2]]), rtol=2e-3
    )
    history = fm.KalmanFilter(WALK, Q=tuned.Q, R=tuned.R, x0=0, P0=1).run(Y)
    assert tuned.log_likelihood == pytest.approx(history.log_likelihood.sum())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_reference_may_wrap_its_angles_and_flip_its_quaternions():
    wheel = fm.Model.discrete(
        lambda x, u, p: x + 0.3, lambda x, u, p: np.sin([x[0], x[0] + 1]), states=1
    )
    X, Y = wheel.simulate(0, steps=400, Q=1e-3, R=1e-2, rng=0)
    ways = [fm.tune(wheel, Y, reference=truth, **START).Q for truth in (X, X % (2 * np.pi))]
    assert ways[0] == pytest.approx(ways[1], rel=1e-3) and 3e-4 < ways[0].item() < 3e-3
    X, Y = SPIN.simulate([1, 0, 0, 0], U, Q=1e-4, R=1e-2, rng=0)
    start = {"Q": 1e-3, "R": 1e-3, "x0": X[0], "P0": 1e-3, "share": [range(6)]}
    ways = [
        fm.tune(SPIN, Y, U, reference=X * sign, **start) for sign in (1, -np.sign(U[:, :1] + 0.1))
    ]
    assert ways[0].R[0, 0] == pytest.approx(ways[1].R[0, 0], rel=1e-3)
    assert 5e-3 < ways[0].R[0, 0] < 2e-2


def said(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fm.tune(*arguments, **START | options)
    assert {each.filename for each in caught} <= {__file__}
    return " ".join(str(each.message) for each in caught)


def test_it_says_when_the_result_is_not_to_be_trusted():
    level, rng = fm.Model.linear(1, None, 1), np.random.default_rng(0)
    noise = multivariate_normal.rvs(size=500, random_state=rng)
    wave = said(level, np.sin(np.arange(500) / 10) + 0.01 * noise)
    assert "model is wrong" in wave and "estimates worse" in wave
    assert "R of y0 has fallen to about zero" in wave
    assert "Q[0] has fallen to about zero" in said(
        level, noise * (-1) ** np.arange(500) + np.roll(noise, 1) * 0
    )
    assert "fallen to about zero" in said(level, np.ones(50))
    Y = WALK.simulate(0, steps=300, Q=0.1, R=1, rng=0)[1]
    assert not said(WALK, Y)
    assert "R of y1 has no effect" in said(WALK, Y * [1, np.nan, 1])
    X = WALK.simulate(0, steps=300, Q=0.1, R=1, rng=0)[0]
    assert "R of y2 has grown beyond" in said(WALK, Y * [1, 1, -1], reference=X)
    assert "error that rounding" in said(level, 1.0 * (np.arange(500) % 100 == 50), Q=0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"reference": np.zeros((9, 2))}, "reference has 9 rows"),
        ({"reference": np.zeros((50, 3))}, "reference"),
        ({"reference": np.full((50, 2), np.nan)}, "no values"),
        ({"share": [["y0", "y1"], ["y1"]]}, "twice"),
        ({"share": [["y0", "y1"]], "R": [1, 0, 1]}, "no noise"),
        ({"share": [["y0", "y1"]], "R": np.eye(3) + 0.1}, "a correlation"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fm.tune(WALK, np.ones((50, 3)), **START | options)


@pytest.mark.skipif(not DATA.exists(), reason="the real logs are not distributed")
def test_a_reference_carries_over_to_another_robot(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    robot = __import__("robot")
    first, second = (robot.read(DATA / f"robot{i}.npz") for i in (1, 2))
    model, noise = robot.robot(first.setup["landmarks"])
    options = {"share": [range(15), range(15, 30)], "reference": first.truth, **noise}
    with pytest.warns(RuntimeWarning, match="estimates of another worse"):
        tuned = fm.tune(model, first.Y, first.U, x0=first.truth[0], P0=0.01, **options)
    ekf = fm.EKF(model, Q=tuned.Q, R=tuned.R, x0=second.truth[0], P0=0.01)
    history = ekf.run(second.Y, second.U)
    errors, inside = robot.errors(history, second)
    assert np.sqrt(np.nanmean(errors**2)) < 0.21 and inside.mean() > 0.78
    assert len(history.report().findings) < 9
