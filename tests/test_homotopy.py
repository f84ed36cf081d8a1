"""Homotopy MHE against equation 7 of Abdollahpouri et al., written out and given to IPOPT."""

import copy

import casadi as ca
import judge
import numpy as np
import pytest
from judged_losses import pay
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

import fastmhe as fm
from fastmhe._problems.small import COSINE, COSINE_BAD_START

PARAMS = {"gain": 0.4}
ARRIVALS = ["smoothing", "filtering", "fixed", "zero"]
ARRIVALS += [fm.DeadZoneArrival(0.01, 0.005, 50), fm.ForgettingArrival(1, 10)]
SETTINGS = {"Q": (0.01, 0.02), "R": (0.02, 0.03), "x0": (0.6, 0.4), "P0": 0.3}
CORRELATED = {"Q": [[0.01, 0.008], [0.008, 0.02]], "R": [[0.02, -0.012], [-0.012, 0.03]]}


def f(x, u, p):
    return [0.8 * x[0] + p["gain"] * x[1] * np.cos(x[0]) + u[0], 0.7 * x[1] + 0.2 * x[0] ** 2]


def h(x, u, p):
    return [x[0], x[1] + 0.2 * x[0] * x[1]]


def linear_f(x, u, p, y):
    seen = y[-1, 0] if len(y) == 1 else 0.7 * y[-1, 0] + 0.3 * y[0, 0]
    return [0.8 * x[0] + p["gain"] * x[1] * np.cos(seen) + u[0], 0.7 * x[1] + 0.2 * seen * x[0]]


def linear_h(x, u, p, y):
    return [x[0], x[1] + 0.2 * y[0, 0] * x[1]]


def state_map(y, u, p):
    return [y[-1, 0], (y[-1, 1] + y[0, 1]) / (2 + 0.4 * y[-1, 0])]


MODEL = fm.Model.discrete(f, h, states=2, inputs=1, params=PARAMS)
U = 0.3 * np.sin(np.arange(7.0))[:, None]
_, Y = MODEL.simulate([0.8, 0.5], U, Q=SETTINGS["Q"], R=SETTINGS["R"], rng=0)


def histories(log, depth):
    """A missing value repeats the one before, and the time before the log its first row."""
    filled = log.copy()
    for k in range(1, len(log)):
        filled[k] = np.where(np.isnan(log[k]), filled[k - 1], log[k])
    return [filled[np.maximum(np.arange(k - depth + 1, k + 1), 0)] for k in range(len(log))]


def stand_in(own, given, homotopy, y, u, estimated, estimate):
    """A function of the states and parameters. It is expanded in the latter about `estimate`."""
    if homotopy.state_map:
        function = judge.function(own, 2, 1, PARAMS, estimated)
        about = np.array([*homotopy.state_map(y, u, PARAMS), *estimate[2:]])
        origin = np.array([0, 0, *about[2:]])
        ray = about - origin
        slope = quad_vec(lambda s: judge.jacobian(function, 0, origin + s * ray, u), 0, 1)[0]
    elif given:
        function = judge.function(lambda x, u, p: given(x, u, p, y), 2, 1, PARAMS, estimated)
        about, origin = estimate, np.array([0, 0, *estimate[2:]])
        slope = judge.jacobian(function, 0, origin, u)
    else:
        return lambda z: judge.function(own, 2, 1, PARAMS, estimated)(z, u)
    slope[:, 2:] = judge.jacobian(function, 0, about, u)[:, 2:]
    return lambda z: function(origin, u) + ca.DM(slope) @ (z - origin)


def equation_7(blend, homotopy, log, filtered, *, Q, R, x0, P0, estimate=None, **options):
    """The states, the cost, and the largest noise of the linear model and of the model."""
    estimated, program = tuple(estimate or ()), judge.Program()
    Q, R = judge.covariance(Q, 2), judge.covariance(R, 2)
    ratio = np.ones(2) if homotopy.linear_R is None else np.array(homotopy.linear_R) / np.diag(R)
    X = [program.variable(x0, options.get("x_bounds")) for _ in log]
    program.cost += ca.sumsqr(X[0] - np.array(x0)) / (2 * P0)
    Z = X
    for name, parameter in (estimate or {}).items():
        value = program.variable([PARAMS[name]], parameter.bounds)
        program.cost += (value - PARAMS[name]) ** 2 / (2 * parameter.variance)
        Z = [ca.vertcat(z, value) for z in Z]
    real_f, real_h = (judge.function(own, 2, 1, PARAMS, estimated) for own in (f, h))
    noises = {"w": ([], []), "v": ([], [])}
    for k, y in enumerate(histories(log, homotopy.depth)):
        known = homotopy, y, U[k], estimated, filtered[k]
        ends = [
            (
                1 - blend,
                stand_in(f, homotopy.linear_f, *known)(Z[k]),
                R * np.outer(*[ratio**0.5] * 2),
            ),
            (blend, real_f(Z[k], U[k]), R),
        ]
        outputs = stand_in(h, homotopy.linear_h, *known)(Z[k]), real_h(Z[k], U[k])
        seen = np.flatnonzero(~np.isnan(log[k])).tolist()
        for end, (weight, following, variances) in enumerate(ends):
            sets = {"w": (X[k + 1] - following, Q)} if k + 1 < len(log) else {}
            if seen:
                sets["v"] = log[k, seen] - outputs[end][seen], variances[np.ix_(seen, seen)]
            for name, (noise, covariance) in sets.items() if weight else ():
                bounds, loss = options.get(f"{name}_bounds"), options.get(f"{name}_loss")
                pay(program, noise, covariance, bounds, loss, weight)
                noises[name][end].append(noise)
    largest = [ca.mmax(ca.fabs(ca.vertcat(ca.MX(0), *n))) for pair in noises.values() for n in pair]
    (states, *sizes), cost = program.solve([ca.vertcat(*X), *largest])
    return states.reshape(-1, 2), cost, np.reshape(sizes, (2, 2))


def check_stage(blend, stand_ins, log=Y, **options):
    homotopy = fm.Homotopy(**stand_ins, steps=[0, blend / 2, blend] if blend else [0])
    settings = SETTINGS | options
    mhe = fm.MHE(MODEL, horizon=10, homotopy=homotopy, tol=1e-9, **settings)
    estimates = [mhe.step(y, u) for y, u in zip(log, U, strict=True)]
    filtered = np.array([[*one.x, *one.params.values()] for one in estimates])
    states, cost, noises = equation_7(blend, homotopy, log, filtered, **settings)
    assert all(one.ok for one in estimates)
    assert_allclose(estimates[-1].trajectory, states, atol=1e-6)
    assert estimates[-1].cost == pytest.approx(cost, rel=1e-6)
    return noises


BOTH = {"linear_f": linear_f, "linear_h": linear_h}
GAIN = {"gain": fm.Parameter(variance=0.1, bounds=(0.38, 0.42))}
STAGES = {
    "linear_f": ({"linear_f": linear_f}, {}),
    "linear_h": ({"linear_h": linear_h}, {}),
    "both": (BOTH, {}),
    "depth 2": (BOTH | {"depth": 2}, {}),
    "state_map": ({"state_map": state_map}, {}),
    "state_map, depth 2": ({"state_map": state_map, "depth": 2}, {}),
    "correlated": (BOTH, CORRELATED),
    "linear_R": (BOTH | {"linear_R": (0.5, 0.01)}, {}),
    "linear_R, correlated": (BOTH | {"linear_R": (0.5, 0.01)}, CORRELATED),
    "linear_R, own h": ({"linear_f": linear_f, "linear_R": (0.5, 0.01)}, CORRELATED),
    "parameter": (BOTH, {"estimate": {"gain": fm.Parameter(variance=0.1)}}),
    "parameter, state_map": ({"state_map": state_map}, {"estimate": GAIN}),
    "x_bounds": (BOTH, {"x_bounds": (0.35, 1.1)}),
    "Huber": (BOTH, {"v_loss": fm.Huber(0.4), "w_loss": fm.Huber(0.2)}),
    "losses per channel": (
        BOTH | {"linear_R": (0.05, 0.01)},
        {"v_loss": [fm.Deadband(0.3, 2), None], "w_loss": [None, fm.L1(0.5)]},
    ),
    "everything": (
        BOTH | {"depth": 2},
        CORRELATED
        | {"v_loss": fm.Huber(0.5), "w_loss": [fm.Huber(0.3), None], "estimate": GAIN}
        | {"w_bounds": (-0.06, 0.06), "x_bounds": (0.3, None)},
    ),
}


@pytest.mark.parametrize("blend", [0, 0.3])
@pytest.mark.parametrize("name", STAGES)
def test_stage_solves_equation_7(name, blend):
    stand_ins, options = STAGES[name]
    check_stage(blend, stand_ins, **options)


@pytest.mark.parametrize("blend", [0.25, 0.5, 0.75, 1])
def test_each_default_stage_solves_equation_7(blend):
    check_stage(blend, BOTH)


@pytest.mark.parametrize("noise", [{}, CORRELATED], ids=["diagonal", "correlated"])
@pytest.mark.parametrize(("kind", "limit"), [("w", 0.03), ("v", 0.1)])
def test_bounds_hold_on_both_sets_of_noises(kind, limit, noise):
    largest = check_stage(0.6, BOTH, **{f"{kind}_bounds": (-limit, limit)}, **noise)
    assert_allclose(largest["wv".index(kind)], limit, atol=1e-7)


@pytest.mark.parametrize("stand_ins", [BOTH, {"state_map": state_map}])
def test_missing_measurement_repeats_the_one_before(stand_ins):
    log = Y.copy()
    log[2, 0] = log[4] = log[5, 1] = np.nan
    check_stage(0.4, stand_ins | {"depth": 3}, log, **CORRELATED)


def test_channel_never_measured_stands_at_the_models_prediction():
    homotopy = fm.Homotopy(linear_f, steps=[0])
    mhe = fm.MHE(MODEL, horizon=3, homotopy=homotopy, **SETTINGS)
    first = mhe.step([np.nan, 0.5], [0.1])
    second = mhe.update([np.nan, np.nan])
    seen = np.array([h(first.x, None, PARAMS)])
    assert_allclose(second.x, linear_f(second.trajectory[0], [0.1], PARAMS, seen), atol=1e-9)


def test_late_measurement_renews_the_stand_ins():
    homotopy = fm.Homotopy(**BOTH, depth=2, steps=[0])
    timely, late = (fm.MHE(MODEL, horizon=10, homotopy=homotopy, **SETTINGS) for _ in range(2))
    for k in range(6):
        timely.step(Y[k], U[k])
        late.step(Y[k] + (np.nan if k == 3 else 0), U[k])
    late.update(Y[3], delay=3)
    assert_allclose(late.update(Y[6]).trajectory, timely.update(Y[6]).trajectory, atol=1e-10)


def test_convex_estimator_is_the_kalman_filter_of_the_stand_in():
    homotopy = fm.Homotopy(**BOTH, steps=[0])
    history = fm.MHE(MODEL, horizon=2, homotopy=homotopy, **SETTINGS).run(Y, U)
    x, P = np.array(SETTINGS["x0"]), SETTINGS["P0"] * np.eye(2)
    for k, y in enumerate(Y):
        A, C = (np.array(g(np.eye(2), [0], PARAMS, y[None])) for g in (linear_f, linear_h))
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(SETTINGS["R"]))
        x, P = x + gain @ (y - C @ x), P - gain @ C @ P
        assert_allclose(history.x[k], x, atol=1e-9)
        assert_allclose(history.P[k], P, atol=1e-9)
        x, P = A @ x + [U[k, 0], 0], A @ P @ A.T + np.diag(SETTINGS["Q"])
    assert (history.iterations == 1).all()


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("arrival", ARRIVALS, ids=str)
def test_homotopy_composes_and_ends_at_the_plain_solution(arrival, adaptive):
    inputs = 0.3 * np.sin(np.arange(30.0))
    _, log = MODEL.simulate([0.8, 0.5], inputs, Q=SETTINGS["Q"], R=SETTINGS["R"], rng=1)
    log[12, 1] += 1.5
    settings = SETTINGS | {"horizon": 5, "arrival": arrival, "tol": 1e-9, "v_loss": fm.Huber(1.5)}
    settings |= {"w_bounds": (-0.15, 0.15), "x_bounds": (0.1, None)}
    settings |= {"estimate": {"gain": fm.Parameter(0.01, drift=1e-4, bounds=(0.2, 0.5))}}
    homotopy = fm.Homotopy(**BOTH, adaptive=adaptive)
    guided, plain = (
        fm.MHE(MODEL, homotopy=given, **settings).run(log, inputs) for given in (homotopy, None)
    )
    assert guided.ok.all()
    assert_allclose(guided.x, plain.x, atol=1e-6)
    assert_allclose(guided.params["gain"], plain.params["gain"], atol=1e-6)


def cosine_stand_in(x, u, p, y):
    return [(0.95 + 0.05 * y[-1, 0]) * x[0] + x[1] * np.cos(y[-1, 0]), x[1]]


def cosine_estimator(homotopy, **options):
    settings = COSINE.settings | {"x0": COSINE_BAD_START} | options
    return fm.MHE(COSINE.model(), homotopy=homotopy, **settings)


@pytest.fixture(scope="module")
def cosine_logs():
    return [COSINE.simulate(seed)[:2] for seed in range(100)]


def recoveries(mhe, logs):
    """How many runs find the truth, and the factorizations that all of them take."""
    found = factorizations = 0
    for states, log in logs:
        mhe.reset()
        history = mhe.run(log)
        found += np.abs(history.x - states)[20:].sum() < 100
        factorizations += history.factorizations.sum()
    return found, factorizations


@pytest.mark.parametrize("arrival", ["fixed", "smoothing"])
def test_both_algorithms_recover_where_plain_mhe_stays_lost(cosine_logs, arrival):
    assert recoveries(cosine_estimator(None, arrival=arrival), cosine_logs)[0] <= 5
    for adaptive in (False, True):
        mhe = cosine_estimator(fm.Homotopy(cosine_stand_in, adaptive=adaptive), arrival=arrival)
        assert recoveries(mhe, cosine_logs)[0] >= 95


def test_recovery_with_the_unknown_as_a_parameter(cosine_logs):
    model = fm.Model.discrete(
        lambda x, u, p: COSINE.f([x[0], p["p"]], u, p)[:1], COSINE.h, states=1, params={"p": 200}
    )
    homotopy = fm.Homotopy(lambda x, u, p, y: cosine_stand_in([x[0], p["p"]], u, p, y)[:1])
    settings = COSINE.settings | {"x0": 0, "Q": 1e-3, "estimate": {"p": fm.Parameter(1, drift=1)}}
    log = cosine_logs[0][1]
    found = fm.MHE(model, homotopy=homotopy, **settings).run(log)
    as_state = cosine_estimator(fm.Homotopy(cosine_stand_in)).run(log)
    assert_allclose(found.params["p"][20:], as_state.x[20:, 1], atol=1e-3)


def test_reuse_and_adaptation_each_save_work(cosine_logs):
    counts = {}
    for adaptive, reuse in ((False, False), (False, True), (True, False)):
        mhe = cosine_estimator(fm.Homotopy(cosine_stand_in, adaptive=adaptive), arrival="fixed")
        mhe._memory.est.solver.sqp.reuse = reuse
        counts[adaptive, reuse] = recoveries(mhe, cosine_logs[:10])[1]
    assert max(counts[False, True], counts[True, False]) < 0.9 * counts[False, False]


def test_adaptive_count_stays_bounded_and_is_carried(cosine_logs):
    log = cosine_logs[0][1]
    eager = fm.Homotopy(
        cosine_stand_in, adaptive=True, small_change=1e-9, large_change=1e-9, max_steps=7
    )
    for homotopy, steps in ((eager, 7), (fm.Homotopy(cosine_stand_in, adaptive=True), 1)):
        mhe = cosine_estimator(homotopy, x0=COSINE.start)
        mhe.run(log[:40])
        assert mhe._memory.homotopy.steps == steps
        assert_allclose(copy.deepcopy(mhe).run(log[40:]).x, mhe.run(log[40:]).x, atol=1e-12)


def test_continuous_stand_in_is_a_rate():
    model = fm.Model.continuous(lambda x, u, p: -(x**3), lambda x, u, p: x, states=1, dt=0.1)
    homotopy = fm.Homotopy(lambda x, u, p, y: -(y[-1] ** 2) * x, steps=[0])
    mhe = fm.MHE(model, horizon=3, Q=1e-4, R=1e-2, x0=1.5, P0=1, homotopy=homotopy)
    mhe.step(1.5)
    assert mhe.update(np.nan).x == pytest.approx(1.5 * np.exp(-0.225), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs linear_f, linear_h or state_map"),
        ({"linear_f": 3}, "linear_f must be a function"),
        ({"linear_f": np.eye(2)}, "linear_f must be a function"),
        ({"linear_f": lambda x, u, p, y: x**2}, "linear_f is not affine in x"),
        ({"linear_h": lambda x, u, p, y: np.abs(x)}, "linear_h is not affine in x"),
        ({"linear_f": lambda x, u, p, y: x[:1]}, "linear_f"),
        (BOTH | {"state_map": state_map}, "either state_map or linear_f"),
        (BOTH | {"depth": 0}, "depth"),
        (BOTH | {"steps": 1}, "steps"),
        (BOTH | {"steps": [0, 0.5, 0.5]}, "rising values"),
        (BOTH | {"steps": [0, np.nan]}, "rising values"),
        (BOTH | {"steps": [0, [1, 2]]}, "steps"),
        (BOTH | {"steps": [0, 1], "adaptive": True}, "steps as a count"),
        (BOTH | {"steps": 30, "adaptive": True}, "max_steps"),
        (BOTH | {"shrink": 1}, "shrink"),
        (BOTH | {"small_change": 20}, "small_change"),
        (BOTH | {"linear_R": [[1, 0.5], [0.5, 1]]}, "linear_R must be diagonal"),
    ],
)
def test_bad_homotopy_is_refused_by_name(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.MHE(MODEL, horizon=3, homotopy=fm.Homotopy(**arguments), **SETTINGS)


def test_combinations_without_meaning_are_refused_by_name():
    homotopy = fm.Homotopy(**BOTH)
    with pytest.raises(ValueError, match="rti.*homotopy"):
        fm.MHE(MODEL, horizon=3, homotopy=homotopy, rti=True, **SETTINGS)
    noisy = fm.Model.discrete(lambda x, u, p, w: x * (1 + w), h, states=2, inputs=1, noises=2)
    with pytest.raises(ValueError, match="homotopy needs additive noise"):
        fm.MHE(noisy, horizon=3, homotopy=homotopy, **SETTINGS)
