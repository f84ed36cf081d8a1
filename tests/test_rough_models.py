"""Tables, singular bounds and conserved equalities, end to end."""

import warnings

import casadi as ca
import judge
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmhe as fm


def chemostat(x, u, p):
    growth = x[2] * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
    return [(growth - u[0]) * x[0], u[0] * (4 - x[1]) - growth * x[0] / 0.4, 0 * x[2]]


@pytest.mark.filterwarnings("error")
def test_a_smooth_model_that_is_stiff_near_a_bound_gets_no_other_bound():
    model = fm.Model.continuous(
        chemostat, lambda x, u, p: x[0], states=3, inputs=1, dt=0.25, substeps=6
    )
    start, deviation = np.array([1, 1, 0.53]), np.array([0.5, 1, 0.15])
    noise = {"Q": np.array([3e-3, 3e-3, 1e-4]) ** 2, "R": 0.02**2}
    U = 0.2 + 0.1 * np.sin(np.arange(200) / 15)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        guess = np.maximum(start + deviation * rng.standard_normal(3), 0)
        X, Y = model.simulate(start, U, **noise, rng=rng)
        W = X[1:] - [model.simulate(x, [u, u])[0][1] for x, u in zip(X[:-1], U, strict=False)]
        squares = (
            ((start - guess) / deviation) ** 2,
            W**2 / noise["Q"],
            (Y - X[:, :1]) ** 2 / noise["R"],
        )
        mhe = fm.MHE(model, horizon=10, **noise, x0=guess, P0=deviation**2, x_bounds=(0, None))
        # The truth is one candidate, and the solution has far fewer residuals left to pay for.
        assert mhe.smooth(Y, U).cost[0] < sum(map(np.sum, squares)) / 4, seed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_state_that_creeps_over_the_knots_of_a_rough_table(seed):
    rng, knots = np.random.default_rng(seed), np.linspace(0, 1, 101)
    table = np.cumsum(rng.uniform(0.002, 0.02, 101))
    model = fm.Model.discrete(
        lambda x, u, p: x - 4e-4, lambda x, u, p: np.interp(x, knots, table), states=1
    )
    X, Y = model.simulate([0.95], steps=2000, R=1e-4, rng=rng)
    history = fm.MHE(model, horizon=20, Q=2e-6, R=2e-5, x0=0.9, P0=0.01, x_bounds=(0, 1)).run(Y)
    assert np.abs(history.x - X)[20:].max() < 0.04


@pytest.mark.parametrize(
    "root", [np.sqrt, lambda x: np.sqrt(np.maximum(x, 0))], ids=["plain", "guarded"]
)
@pytest.mark.parametrize("side", [1, -1], ids=["lower", "upper"])
def test_a_tank_runs_empty_and_says_once_what_was_solved(root, side, tmp_path):
    model = fm.Model.continuous(
        lambda x, u, p: -side * 0.05 * root(side * x), lambda x, u, p: x, states=["level"], dt=4
    )
    level = side * np.maximum(2 - 0.1 * np.arange(60), 0) ** 2
    Y = level + 0.01 * np.random.default_rng(0).normal(size=60)
    bounds = (0, None) if side > 0 else (None, 0)
    mhe, resumed = (
        fm.MHE(model, horizon=10, Q=1e-4, R=1e-4, x0=side * 4, P0=1, x_bounds=bounds)
        for _ in range(2)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimates = [mhe.step(y) for y in Y[:40]]
        mhe.save(tmp_path / "state")
        later = mhe.run(Y[40:])
    (warning,) = caught
    assert f"{'lower' if side > 0 else 'upper'} bound of 'level'" in str(warning.message)
    assert warning.filename == __file__
    assert all(estimate.ok for estimate in estimates) and later.ok.all()
    assert np.abs(later.x).mean() < 0.005
    resumed.restore(tmp_path / "state")
    with pytest.warns(RuntimeWarning, match="singular"):
        assert np.array_equal(resumed.run(Y[40:]).x, later.x)


def test_the_edge_of_the_domain_is_named():
    model = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: np.sqrt(x - 1), states=["depth"])
    with pytest.warns(RuntimeWarning, match="'depth' rests on the edge"):
        estimate = fm.MHE(model, horizon=3, Q=1, R=1, x0=1.2, P0=1).update(-1.0)
    assert estimate.ok
    assert 1 < estimate.x[0] < 1.001


def turning(x, u, p, w):
    return (u[0] + w[0]) * np.array([-x[1], x[0]])


def circle(integrator, dt):
    shared = {"states": 2, "inputs": 1, "noises": 1, "dt": dt}
    if integrator == "euler":
        return fm.Model.discrete(
            lambda x, u, p, w: x + dt * turning(x, u, p, w), lambda x, u, p: x, **shared
        )
    return fm.Model.continuous(turning, lambda x, u, p: x, method=integrator, **shared)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arrival", ["smoothing", "filtering", "fixed", "zero"])
@pytest.mark.parametrize(
    ("integrator", "dt"),
    [("rk4", 0.05), ("rk4", 0.3), ("rk4", 0.6), ("radau", 0.6), ("rk4", 1.0), ("euler", 0.05)],
)
def test_an_equality_that_the_integrator_loses_gives_what_the_angle_would(integrator, dt, arrival):
    rng, U = np.random.default_rng(0), 1 + 0.3 * np.sin(np.arange(300) / 9)
    angle = np.r_[0, np.cumsum(dt * (U + 0.1 * rng.normal(size=300)))[:-1]]
    Y = np.column_stack([np.cos(angle), np.sin(angle)]) + 0.05 * rng.normal(size=(300, 2))
    polar = fm.Model.discrete(
        lambda x, u, p: x + dt * u, lambda x, u, p: [np.cos(x[0]), np.sin(x[0])], states=1, inputs=1
    )
    shared = {"horizon": 8, "R": 0.05**2, "P0": 0.1, "arrival": arrival}
    unit = fm.Constraint(lambda x, u, p: x @ x, 1, 1)
    ours = fm.MHE(circle(integrator, dt), Q=0.01, x0=[1, 0], constraints=[unit], **shared)
    free = fm.MHE(polar, Q=0.01 * dt**2, x0=0, **shared)
    for verb in ("smooth", "run"):
        found, expected = getattr(ours, verb)(Y, U), getattr(free, verb)(Y, U)
        assert_allclose(np.hypot(*found.x.T), 1, atol=1e-7)
        apart = np.angle((found.x @ [1, 1j]) / np.exp(1j * expected.x[:, 0]))
        assert (np.abs(apart) / np.sqrt(expected.P[:, 0, 0])).max() < 0.3


def test_an_equality_that_the_dynamics_do_not_conserve_binds_the_noise():
    def f(x, u, p):
        return [x[0] + 0.01 * x[1], x[1] + 0.01 * u[0], x[2] + 0.01 * x[0]]

    model = fm.Model.discrete(
        f, lambda x, u, p: [x[1], x[2]], states=3, inputs=1, G=np.eye(3)[:, 1:]
    )
    U, Y = np.ones((8, 1)), np.random.default_rng(0).normal(size=(8, 2))
    rail = fm.Constraint(lambda x, u, p: x[0], 0.5, 0.5)
    found = fm.MHE(model, horizon=8, Q=0.1, R=1, x0=0, P0=1, constraints=[rail]).smooth(Y, U)
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    f_, h, g = (ca.Function("f", [x, u], [e]) for e in (ca.vertcat(*f(x, u, 0)), x[1:], x[0]))
    expected = judge.solve_window(
        f_, h, Y, U, Q=0.1, R=1, G=np.eye(3)[:, 1:], prior=(np.zeros(3), 1),
        constraints=[(g, 0.5, 0.5, None)],
    )  # fmt: skip
    assert_allclose(found.x, expected.X, atol=1e-6)
    assert_allclose(found.x[:-1, 1], 0, atol=1e-9)


def test_a_balance_with_a_small_net_flow_is_not_taken_for_conserved():
    # Two tanks exchange much and hold 10 together, so the unknown draw must equal the feed.
    A = [[0.7, 0.3, 0], [0.3, 0.7, -1], [0, 0, 1]]
    model = fm.Model.linear(A, [[1], [0], [0]], [[1, 0, 0]], G=[[1, 0], [-1, 0], [0, 1]])
    U, Y = 0.05 + 0.04 * np.sin(np.arange(40) / 3), 5 + np.random.default_rng(0).normal(size=40)
    full = fm.Constraint(lambda x, u, p: x[0] + x[1], 10, 10)
    mhe = fm.MHE(model, horizon=8, Q=[1, 1e-4], R=1, x0=[8, 2, 0], P0=1, constraints=[full])
    assert_allclose(mhe.smooth(Y, U).x[:-1, 2], U[:-1], atol=1e-9)


@pytest.mark.filterwarnings(
    "ignore:.*samples failed", "ignore:.*rests on the edge", "error:.*singular"
)
def test_a_wild_iterate_does_not_make_a_smooth_model_singular():
    model = fm.Model.continuous(
        chemostat, lambda x, u, p: x[0], states=3, inputs=1, dt=0.25, substeps=6
    )
    noise, U = {"Q": [1e-5, 1e-5, 1e-8], "R": 4e-4}, np.full(30, 0.2)
    for seed in range(20):
        Y = model.simulate([1, 1, 0.53], U, **noise, rng=seed)[1]
        mhe = fm.MHE(model, horizon=10, **noise, x0=1, P0=1e4, x_bounds=(0, None), arrival="zero")
        assert np.isfinite(mhe.run(Y, U).x).all()


@pytest.mark.filterwarnings("error:.*samples failed", "ignore:.*singular")
def test_a_tank_runs_empty_under_radau():
    model = fm.Model.continuous(
        lambda x, u, p: -0.5 * np.sqrt(x), lambda x, u, p: x, states=1, dt=0.25, method="radau"
    )
    level = np.maximum(1 - np.arange(40) / 16, 0) ** 2
    Y = level + 0.02 * np.random.default_rng(0).normal(size=40)
    history = fm.MHE(model, horizon=8, Q=1e-5, R=4e-4, x0=0.8, P0=1, x_bounds=(0, None)).run(Y)
    assert np.abs(history.x[5:, 0] - level[5:]).max() < 0.02
