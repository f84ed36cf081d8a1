"""MultiModelMHE: each half of its iteration against IPOPT, and its accuracy on a known plant."""

import copy

import casadi as ca
import judge
import numpy as np
import pytest
from judged_losses import for_judge, pay
from numpy.testing import assert_allclose

import fastmhe as fm

ANGLES = np.radians([90, 210, 330])
VERTICES = np.array([-0.5, 0.6]) + 0.4 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
TRUE_WEIGHTS, FIRST_GUESS = np.array([0.5, 0.2, 0.3]), np.array([0.1, 0.1, 0.8])
ARRIVALS = ["smoothing", "filtering", "fixed", "zero"]
ARRIVALS += [fm.DeadZoneArrival(0.01, 0.005, 50), fm.ForgettingArrival(1, 10)]
SETTINGS = {"horizon": 8, "Q": 1e-4, "R": 9e-4, "x0": 0.0, "P0": 1.0}


def companion(row):
    return fm.Model.linear([[0, 1], row], [[0], [1]], [[1, 0.5]])


CORNERS = [companion(row) for row in VERTICES]
PLANT = companion(TRUE_WEIGHTS @ VERTICES)


def plant_log(seed, samples, noisy=True):
    rng = np.random.default_rng(seed)
    U = rng.choice([-0.25, 0.25], samples)
    return *PLANT.simulate([0.5, 0.3], U, Q=1e-4 * noisy, R=9e-4 * noisy, rng=rng), U


def estimator(**options):
    return fm.MultiModelMHE(CORNERS, **SETTINGS | {"weights0": FIRST_GUESS} | options)


# [A B; C D] of three models that differ in every entry.
SYSTEMS = np.array([[0.7, 0.3, 0.2], [-0.3, 0.6, 1], [1, 0.2, 0], [0.1, 1, 0.1]])
SYSTEMS = SYSTEMS + 0.2 * np.random.default_rng(0).standard_normal((3, 4, 3))


def general(system, G=None):
    return fm.Model.linear(system[:2, :2], system[:2, 2:], system[2:, :2], system[2:, 2:], G=G)


U = np.sin(1.7 * np.arange(6.0))
_, Y = general(np.tensordot([0.75, -0.15, 0.4], SYSTEMS, 1)).simulate(
    [1, -1], U, Q=0.01, R=0.02, rng=0
)
Y[3, 0] = np.nan
WINDOW = {"Q": (0.01, 0.02), "R": (0.02, 0.03), "x0": (0.8, -0.8), "P0": 0.3, "weight_drift": 0.02}


def half_step(previous, weights=None, states=None, *, Q, R, x0, P0, weight_drift, G=None, **more):
    """The least joint cost over whichever of the weights and the states is not given."""
    program, G = judge.Program(), np.eye(2) if G is None else np.array(G)
    if weights is None:
        change = more.get("max_weight_change", 1)
        mix = program.variable(previous, (np.maximum(previous - change, 0), previous + change))
        program.require(ca.sum1(mix), (1, 1))
        X = [ca.MX(x) for x in map(ca.DM, states)]
    else:
        mix, X = ca.MX(ca.DM(weights)), [program.variable(x0, more.get("x_bounds")) for _ in Y]
    program.cost += ca.sumsqr(mix - previous) / (2 * weight_drift)
    program.cost += ca.sumsqr(X[0] - np.array(x0)) / (2 * P0)
    Q, R = judge.covariance(Q, G.shape[1]), judge.covariance(R, 2)
    for k, y in enumerate(Y):
        mixed = sum(mix[i] * ca.DM(S) for i, S in enumerate(SYSTEMS)) @ ca.vertcat(X[k], U[k])
        seen = np.flatnonzero(~np.isnan(y)).tolist()
        v = y[seen] - mixed[2:][seen]
        loss = judge.losses(more.get("v_loss"), seen)
        pay(program, v, R[np.ix_(seen, seen)], more.get("v_bounds"), loss)
        if k + 1 < len(Y):
            w, d = program.variable(np.zeros(len(Q))), 0
            pay(program, w, Q, more.get("w_bounds"), more.get("w_loss"))
            if "model_error" in more:
                d = program.variable(np.zeros(2))
                pay(program, d, more["model_error"] * np.eye(2), more.get("model_error_bounds"))
            program.require(X[k + 1] - mixed[:2] - ca.DM(G) @ w - d, (0, 0))
    (found, states), cost = program.solve([mix, ca.vertcat(*X)])
    return found, states.reshape(-1, 2), cost


def before_last_sample(G=None, **options):
    models = [general(system, G) for system in SYSTEMS]
    mhe = fm.MultiModelMHE(models, horizon=10, iterations=1, tol=1e-12, **options)
    assert mhe.run(Y[:-1], U[:-1]).ok.all()
    return mhe


def last_sample(mhe, iterations):
    twin = copy.deepcopy(mhe)
    twin._memory.models.iterations = iterations
    return twin.update(Y[-1], U[-1])


CASES = {
    "plain": {},
    "weight at zero": {"weight_drift": 10.0},
    "correlated": {"Q": [[0.01, 0.008], [0.008, 0.02]], "R": [[0.02, -0.012], [-0.012, 0.03]]},
    "bounded change": {"max_weight_change": 0.01},
    "x_bounds": {"x_bounds": (-0.7, 0.9)},
    "w_bounds": {"w_bounds": (-0.08, 0.08)},
    "correlated w_bounds": {"Q": [[0.01, 0.008], [0.008, 0.02]], "w_bounds": (-0.08, 0.08)},
    "v_bounds": {"v_bounds": (-0.18, 0.18)},
    "model error": {"model_error": 0.02, "G": [[0.5], [1.0]], "Q": 0.01},
    "bounded model error": {"model_error": 0.05, "model_error_bounds": (-0.03, 0.03)},
    "losses": {"v_loss": [fm.Huber(0.4), fm.L1()], "w_loss": fm.Huber(0.5)},
}


@pytest.mark.parametrize("name", CASES)
def test_each_half_matches_ipopt_and_the_cost_never_rises(name):
    options = WINDOW | CASES[name]
    mhe = before_last_sample(**options)
    estimates = [last_sample(mhe, iterations) for iterations in range(1, 8)]
    weights, costs = mhe.weights, []
    for estimate in estimates[:2]:
        _, states, state_cost = half_step(mhe.weights, weights=weights, **options)
        assert_allclose(estimate.trajectory, states, atol=1e-6)
        weights, _, cost = half_step(mhe.weights, states=states, **options)
        assert_allclose(estimate.weights, weights, atol=1e-6)
        assert estimate.cost == pytest.approx(cost, rel=1e-6)
        costs += [state_cost, cost]
    assert all(estimate.ok for estimate in estimates)
    assert (np.diff(costs + [estimate.cost for estimate in estimates[2:]]) < 1e-6).all()
    assert estimates[-1].cost < costs[0] - 1e-4
    assert name != "weight at zero" or weights.min() < 1e-7


@pytest.mark.parametrize("arrival", ["smoothing", "filtering", "fixed", "zero"])
def test_without_drift_it_is_the_mhe_of_the_first_mix(arrival):
    _, log, inputs = plant_log(0, 30)
    options = {"arrival": arrival, "v_loss": fm.Huber(1.0)}
    mixed = estimator(weight_drift=0, **options).run(log, inputs)
    f, h = judge.functions(
        lambda x, u, p: [x[1], FIRST_GUESS @ VERTICES @ x + u[0]],
        lambda x, u, p: [x[0] + 0.5 * x[1]],
        nx=2,
        nu=1,
    )
    windows = judge.run(
        f,
        h,
        log[:12],
        inputs[:12],
        **SETTINGS,
        arrival=arrival,
        v_loss=for_judge(options["v_loss"]),
    )
    assert_allclose(mixed.x[:12], [window.X[-1] for window in windows], atol=1e-6)
    assert (mixed.weights == FIRST_GUESS).all()


def test_error_is_close_to_that_of_the_true_model():
    estimators = [
        estimator(),
        *(fm.MHE(m, **SETTINGS) for m in (PLANT, companion(FIRST_GUESS @ VERTICES))),
    ]
    for seed in range(10):
        states, log, inputs = plant_log(seed, 400)
        errors = []
        for mhe in estimators:
            mhe.reset()
            errors.append(np.sqrt(np.mean((mhe.run(log, inputs).x - states)[200:] ** 2)))
        mixed, true, first_guess = errors
        assert mixed < 1.3 * true
        assert first_guess > 3 * true


@pytest.mark.parametrize("arrival", ARRIVALS, ids=str)
def test_finds_the_true_weights_without_noise(arrival):
    _, log, inputs = plant_log(0, 2000, noisy=False)
    mhe = estimator(arrival=arrival)
    history = mhe.run(log, inputs)
    assert history.ok.all()
    assert (history.weights >= 0).all()
    assert_allclose(history.weights.sum(axis=1), 1, atol=1e-12)
    assert_allclose(mhe.weights, TRUE_WEIGHTS, atol=1e-4)


def test_noise_may_enter_only_where_the_models_differ():
    _, log, inputs = plant_log(0, 1000, noisy=False)
    assert_allclose(estimator(Q=(0, 1e-4)).run(log, inputs).weights[-1], TRUE_WEIGHTS, atol=1e-4)


def test_model_error_frees_the_weights_where_no_noise_enters():
    _, log, inputs = plant_log(0, 1000, noisy=False)
    assert_allclose(estimator(Q=0).run(log, inputs).weights[-1], FIRST_GUESS, atol=1e-6)
    freed = estimator(Q=0, model_error=1e-4).run(log, inputs)
    assert_allclose(freed.weights[-1], TRUE_WEIGHTS, atol=1e-4)


def test_smooth_finds_one_set_of_weights_for_the_log():
    states, log, inputs = plant_log(0, 200, noisy=False)
    history = estimator().smooth(log, inputs)
    assert history.ok.all()
    assert_allclose(history.weights[-1], TRUE_WEIGHTS, atol=0.01)
    assert_allclose(history.x, states, atol=0.01)


def test_mixed_model_follows_the_weights():
    mhe = before_last_sample(**WINDOW)
    A, B, C, D = mhe.mixed_model
    assert_allclose(np.block([[A, B], [C, D]]), np.tensordot(mhe.weights, SYSTEMS, 1), atol=1e-12)


def test_nonlinear_models_mix_too():
    def model(gain):
        return fm.Model.discrete(
            lambda x, u, p: gain * np.sin(x) + u, lambda x, u, p: x, states=1, inputs=1
        )

    inputs = np.sin(np.arange(300.0))
    _, log = model(0.7).simulate(0.0, inputs)
    mhe = fm.MultiModelMHE([model(0.0), model(1.0)], **SETTINGS)
    assert mhe.run(log, inputs).ok.all()
    assert_allclose(mhe.weights, [0.3, 0.7], atol=1e-4)


@pytest.mark.parametrize("models", [CORNERS, CORNERS + CORNERS[:2], CORNERS[:1]], ids=len)
def test_reuse_saves_factorizations_and_changes_nothing(models):
    _, log, inputs = plant_log(0, 60)
    histories = []
    for reuse in (True, False):
        mhe = fm.MultiModelMHE(models, **SETTINGS)
        mhe._memory.est.solver.sqp.reuse = reuse
        histories.append(mhe.run(log, inputs))
    saving, plain = histories
    assert_allclose(saving.x, plain.x, atol=1e-8)
    assert_allclose(saving.weights, plain.weights, atol=1e-8)
    assert_allclose(saving.cost, plain.cost, rtol=1e-7)
    assert saving.factorizations.sum() < 0.6 * plain.factorizations.sum()


def test_automatic_count_follows_inequality_26():
    # ceil(log2(N * 4.5 * (2 noises + 1 output) / 1 + 1)) + 1
    counts = [estimator(horizon=N)._memory.models.iterations for N in (2, 8, 100)]
    assert counts == [6, 8, 12]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": PLANT}, "models must be a list"),
        ({"models": [PLANT, "other"]}, r"models\[1\] must be a fastmhe Model"),
        ({"models": [PLANT, general(SYSTEMS[0])]}, r"models\[1\] has"),
        ({"models": [general(SYSTEMS[0]), general(SYSTEMS[1], 2 * np.eye(2))]}, "another G or dt"),
        ({"weights0": [0.5, 0.5]}, "weights0"),
        ({"weights0": [0.5, 0.6, -0.1]}, "weights0"),
        ({"weight_drift": -1}, "weight_drift"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": "many"}, "iterations"),
        ({"max_weight_change": 0}, "max_weight_change"),
        ({"model_error_bounds": (-1, 1)}, "model_error_bounds needs model_error"),
        ({"homotopy": None}, "homotopy"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.MultiModelMHE(**{"models": CORNERS} | SETTINGS | options)
