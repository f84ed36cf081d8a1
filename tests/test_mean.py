"""point="mean", against numerical integration and particle filters."""

import copy

import numpy as np
import pytest
from common import assert_close, linear_model, random_linear
from scipy import integrate, stats

import fastmhe as fm

LEVEL = fm.Model.linear(1, None, 1)


@pytest.mark.parametrize(
    "lower, upper",
    [(0, np.inf), (-np.inf, -1), (-0.5, 2), (0.3, 0.30001), (5, 5.5), (8, np.inf), (-90, -40)],
)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_one_bound_gives_the_truncated_normal(lower, upper, unit):
    bounds = (lower * unit, upper * unit)
    mhe = fm.MHE(LEVEL, horizon=1, Q=1, R=1, x0=0, P0=unit**2, x_bounds=bounds, point="mean")
    near = np.clip(0, lower, upper)

    def moment(power):
        def density(t):
            return t**power * np.exp(-t * (near + t / 2))

        return integrate.quad(density, max(lower - near, -9), min(upper - near, 9), epsabs=0)[0]

    offset, estimate = moment(1) / moment(0), mhe.update(np.nan)
    variance = moment(2) / moment(0) - offset**2
    assert estimate.ok and abs(estimate.x[0] / unit - near - offset) < 1e-4 * variance**0.5
    assert estimate.P[0, 0] / unit**2 == pytest.approx(variance, rel=1e-4)


A, C = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[1.0, -0.5]])
SUM = fm.Constraint(lambda x, u, p: x[0] + x[1], upper=0.8)
CASES = {
    "states": ({"x_bounds": (0, None)}, lambda x, w, v: (x >= 0).all((1, 2))),
    "noises": (
        {"w_bounds": (0, [None, 1])},
        lambda x, w, v: ((w >= 0) & (w <= [9, 1])).all((1, 2)),
    ),
    "correlated noises": (
        {"w_bounds": (-0.2, None), "Q": [[0.5, 0.2], [0.2, 0.5]]},
        lambda x, w, v: (w >= -0.2).all((1, 2)),
    ),
    "sensor": ({"v_bounds": (-0.3, 0.6)}, lambda x, w, v: ~((v < -0.3) | (v > 0.6)).any(1)),
    "constraint": ({"constraints": [SUM]}, lambda x, w, v: (x.sum(2) <= 0.8).all(1)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_small_window_against_integration(name):
    options, holds = CASES[name]
    settings, Y = {"Q": 0.5 * np.eye(2), "R": 1.0, "x0": 0.2, "P0": 1} | options, [0.4, np.nan, 0.9]
    normal = stats.norm.ppf(stats.qmc.Sobol(6, seed=0).random_base2(19)).reshape(-1, 3, 2)
    w = normal[:, 1:] @ np.linalg.cholesky(settings["Q"]).T
    x = [0.2 + normal[:, 0]]
    for k in range(2):
        x.append(x[-1] @ A.T + w[:, k])
    x = np.stack(x, axis=1)
    v = Y - x @ C[0]
    weights = holds(x, w, v) * np.exp(-np.nansum(v**2, axis=1) / 2)
    mean = np.average(x, axis=0, weights=weights)
    deviation = np.sqrt(np.average((x - mean) ** 2, axis=0, weights=weights))

    mhe = fm.MHE(fm.Model.linear(A, None, C), horizon=2, point="mean", **settings)
    smoothed, history = mhe.smooth(Y), mhe.run(Y)
    assert smoothed.ok.all() and history.ok.all()
    assert np.max(abs(smoothed.x - mean) / deviation) < 0.05
    assert np.sqrt(np.einsum("kii->ki", smoothed.P)) == pytest.approx(deviation, rel=0.08)
    assert_close(history.x[-1], smoothed.x[-1], 2e-3)


def test_the_square_root_form_gives_the_same_sites():
    Y, found = np.random.default_rng(0).normal(size=30), []
    for needs_roots in (False, True):
        bounds = {"x_bounds": (-1, None), "w_bounds": (-0.5, 2), "v_bounds": (-2, 3)}
        model = fm.Model.linear(A, None, C)
        mhe = fm.MHE(model, horizon=5, Q=1, R=1, x0=0, P0=1, point="mean", **bounds)
        mhe._memory.est.solver.nlp.qp.needs_root_form = needs_roots
        found.append(mhe.run(Y))
    assert_close(found[0].x, found[1].x, 1e-9)


@pytest.mark.parametrize("bounds", [{}, {"x_bounds": (-1e3, 1e3), "w_bounds": (-1e3, None)}])
def test_without_bounds_in_reach_it_is_the_mode(bounds):
    matrices, tuning, Y, U = random_linear(np.random.default_rng(0))
    mode, mean = (
        fm.MHE(linear_model(matrices), horizon=4, point=point, **tuning, **bounds).run(Y, U)
        for point in ("mode", "mean")
    )
    assert_close(mean.x, mode.x, 1e-12)
    assert_close(mean.P, mode.P, 1e-12)


ONE_SIDED = fm.Model.linear([[0.99, 0.2], [-0.1, 0.3]], None, [[1, -3]], G=[[0], [1]])
ONE_SIDED_SETTINGS = {"Q": 1, "R": 0.01, "x0": 0.5, "P0": 0.5, "w_bounds": (0, None)}


def one_sided_log(seed):
    rng, x, X, Y = np.random.default_rng(seed), np.zeros(2), [], []
    for _ in range(80):
        X.append(x)
        Y.append(x[0] - 3 * x[1] + 0.1 * rng.standard_normal())
        x = np.array([[0.99, 0.2], [-0.1, 0.3]]) @ x + [0, abs(rng.standard_normal())]
    return np.array(X), np.array(Y)


@pytest.mark.parametrize("options", [{}, {"rti": True}, {"horizon": 30}])
def test_one_sided_noise_is_near_the_particle_filter(options):
    """One of 20,000 particles, which draws each noise given its reading, has 9.20 on these logs."""
    settings, errors = {"horizon": 10} | ONE_SIDED_SETTINGS | options, []
    for X, Y in map(one_sided_log, range(20)):
        history = fm.MHE(ONE_SIDED, point="mean", **settings).run(Y)
        assert history.ok.all()
        errors.append(((history.x - X) ** 2).sum())
    assert np.mean(errors) < 1.05 * 9.20


def test_a_coarse_sensor_is_near_the_particle_filter():
    """One of 20,000 particles has 23.56 on these logs."""
    model, errors = fm.Model.linear([[1, 0.1], [-0.05, 0.98]], None, [[1, 0]]), []
    settings = {"Q": [0, 0.01], "R": 100, "x0": 0, "P0": 0.25, "v_bounds": (-0.5, 0.5)}
    for seed in range(10):
        X = model.simulate([0, 0], steps=200, Q=[0, 0.01], rng=seed)[0]
        mhe = fm.MHE(model, horizon=10, point="mean", **settings)
        smoothed, history = mhe.smooth(np.round(X[:, 0])), mhe.run(np.round(X[:, 0]))
        assert history.ok.all() and smoothed.ok.all()
        errors.append([((h.x - X) ** 2).sum() for h in (history, smoothed)])
    assert np.mean(errors, axis=0)[0] < 1.1 * 23.56 and np.all(np.diff(errors) < 0)


@pytest.mark.parametrize("rti", [False, True])
def test_a_nonlinear_model_with_missing_values_has_an_honest_P(rti):
    model = fm.Model.discrete(
        lambda x, u, p: 0.7 * x + 0.2 * np.sin(x), lambda x, u, p: x, states=1
    )
    rng, X = np.random.default_rng(0), [np.ones(1)]
    for w in abs(rng.normal(0, 0.3, 2999)):
        X.append(0.7 * X[-1] + 0.2 * np.sin(X[-1]) + w)
    Y = np.where(rng.random((3000, 1)) < 0.3, np.nan, X + rng.normal(0, 0.3, (3000, 1)))
    settings = {"horizon": 6, "Q": 0.09, "R": 0.09, "x0": 1, "P0": 0.1, "w_bounds": (0, None)}
    mode, mean = (fm.MHE(model, point=p, rti=rti, **settings).run(Y) for p in ("mode", "mean"))
    assert mean.ok.all() and np.mean((mean.x - X) ** 2) < 0.7 * np.mean((mode.x - X) ** 2)
    assert np.mean((mean.x - X)[:, 0] ** 2 / mean.P[:, 0, 0]) == pytest.approx(1, abs=0.1)


def test_sites_survive_saving_and_new_bounds(tmp_path):
    Y = one_sided_log(0)[1]
    first, second = (fm.MHE(ONE_SIDED, horizon=4, point="mean", **ONE_SIDED_SETTINGS) for _ in "12")
    first.run(Y[:30])
    first.set_bounds(x_bounds=(None, [None, 50]))
    first.save(tmp_path / "state.npz")
    second.restore(tmp_path / "state.npz")
    assert_close(second.run(Y[30:]).x, copy.copy(first).run(Y[30:]).x, 1e-12)
    whole = fm.MHE(ONE_SIDED, horizon=4, point="mean", **ONE_SIDED_SETTINGS).run(Y)
    assert_close(first.run(Y[30:]).x, whole.x[30:], 1e-9)


def test_a_reading_that_the_bounds_rule_out_is_rejected():
    bounds = {"w_bounds": (-0.1, 0.1), "v_bounds": (-0.5, 0.5)}
    mhe = fm.MHE(LEVEL, horizon=5, Q=1, R=1, x0=0, P0=1, point="mean", **bounds)
    with pytest.warns(RuntimeWarning, match="1 of 30 samples failed"):
        history = mhe.run(9.0 * (np.arange(30) == 20))
    assert history.status[20] is fm.Status.MEASUREMENT_REJECTED and abs(history.x).max() < 0.01


@pytest.mark.parametrize(
    "name, value",
    [
        ("v_loss", fm.Huber(1)),
        ("w_loss", fm.Cauchy(1)),
        ("arrival", "fixed"),
        ("homotopy", fm.Homotopy(linear_f=lambda x, u, p, y: x)),
        ("constraints", [fm.Constraint(lambda x, u, p: x, upper=1, penalty=1)]),
    ],
)
def test_what_it_cannot_be_combined_with_is_named(name, value):
    with pytest.raises(ValueError, match=f'point="mean" cannot be .*{name.rstrip("s")}'):
        fm.MHE(LEVEL, horizon=2, Q=1, R=1, x0=0, P0=1, point="mean", **{name: value})
