"""In a control loop: a finite estimate, a true status, and recovery within three horizons."""

import warnings

import numpy as np
import pytest
from common import estimator

import fastmhe as fm
from fastmhe._problems import PROBLEMS

FAULT = 40


def run_quietly(mhe, Y, U=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = mhe.run(Y, U)
    assert len(caught) == (not history.ok.all())
    assert all("samples failed" in str(warning.message) for warning in caught)
    for values in (history.x, history.P, history.cost):
        assert np.isfinite(values).all()
    return history


def assert_recovered(history, usual, X, start):
    assert history.ok[start:].all()
    errors = [np.sqrt(np.mean((run.x - X)[start:] ** 2)) for run in (history, usual)]
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize(
    "arrival", ["smoothing", "filtering", "fixed", fm.ForgettingArrival(1, 10)]
)
@pytest.mark.parametrize("rti", [False, True])
@pytest.mark.parametrize("value", [1e9, -1e9, 1e200])
def test_an_absurd_measurement_is_flagged_and_forgotten(arrival, rti, value):
    Y = PROBLEMS["reactor"].simulate(0)[1]
    options = {"x_bounds": (0, 5), "v_bounds": (-1.5, 1.5), "arrival": arrival, "rti": rti}
    Y[FAULT] = np.nan
    without = estimator("reactor", **options).run(Y)
    Y[FAULT] = value
    history = run_quietly(estimator("reactor", **options), Y)
    assert history.status[FAULT] is fm.Status.MEASUREMENT_REJECTED
    assert np.flatnonzero(~history.ok).tolist() == [FAULT]
    np.testing.assert_allclose(history.x, without.x, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("reactor", {"v_bounds": (-1.5, 1.5)}),
        ("reactor", {}),
        ("cart", {"v_bounds": (-0.2, 0.2), "w_bounds": (-0.2, 0.2)}),
        ("cosine", {"v_bounds": (-0.4, 0.4), "x_bounds": (-5, 5)}),
        ("chain12", {"v_bounds": (-0.05, 0.05)}),
    ],
)
def test_an_absurd_measurement_on_other_plants(name, options):
    X, Y, U = PROBLEMS[name].simulate(0, 200)
    usual = estimator(name, **options).run(Y, U)
    Y[FAULT, 0] = 1e9
    history = run_quietly(estimator(name, **options), Y, U)
    assert not history.ok[FAULT]
    assert_recovered(history, usual, X, FAULT + 3 * PROBLEMS[name].settings["horizon"])


def test_a_jump_that_the_bounds_forbid_is_followed_in_the_end():
    walk = fm.Model.linear([[1]], None, [[1]])
    truth = np.where(np.arange(80) < FAULT, 0.0, 5.0)
    options = {"horizon": 8, "Q": 1e-2, "R": 1e-2, "x0": 0, "P0": 1}
    mhe = fm.MHE(walk, w_bounds=(-0.1, 0.1), v_bounds=(-0.3, 0.3), **options)
    history = run_quietly(mhe, truth)
    assert not history.ok[FAULT]
    assert history.ok[FAULT + 24 :].all()
    assert np.abs(history.x[FAULT + 24 :, 0] - 5).max() < 0.01


@pytest.mark.parametrize("rti", [False, True])
def test_constraints_that_contradict_each_other_for_a_while(rti):
    X, Y, U = PROBLEMS["cart"].simulate(0)
    U[FAULT : FAULT + 3] = 4.5
    impossible = fm.Constraint(lambda x, u, p: x[0] + 100 * (u[0] > 4.2), upper=50)
    options = {"x_bounds": (-20, 20), "rti": rti}
    X, Y = PROBLEMS["cart"].model().simulate(X[0], U, R=1e-3, rng=0)
    history = run_quietly(estimator("cart", constraints=[impossible], **options), Y, U)
    assert history.status[FAULT] is fm.Status.INFEASIBLE
    assert np.abs(history.x).max() <= 20
    assert_recovered(history, estimator("cart", **options).run(Y, U), X, FAULT + 3 + 60)


def test_nan_at_a_trial_point_shortens_the_step():
    model = fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: np.log(x), states=1)
    history = fm.MHE(model, horizon=5, Q=1e-6, R=1e-4, x0=10, P0=100).run(np.full(20, np.log(0.05)))
    assert history.ok.all()
    np.testing.assert_allclose(history.x, 0.05, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"rti": True}, None], ids=["sqp", "rti", "ekf"])
@pytest.mark.parametrize("where", [0, 1], ids=["f", "h"])
def test_an_input_at_which_the_model_is_nan(options, where):
    model = fm.Model.discrete(
        lambda x, u, p: 0.9 * x + np.sqrt(u[0]),
        lambda x, u, p: x + 0.1 * np.sin(x) * np.sqrt(u[1]),
        states=1,
        inputs=2,
    )
    U = np.ones((90, 2))
    X, Y = model.simulate([1], U, Q=1e-2, R=1e-2, rng=0)
    tuning = {"Q": 1e-2, "R": 1e-2, "x0": 0, "P0": 1}
    mhe = (
        fm.EKF(model, **tuning)
        if options is None
        else fm.MHE(model, horizon=5, **options, **tuning)
    )
    usual = mhe.run(Y, U)
    mhe.reset()
    U[FAULT, where] = -1
    history = run_quietly(mhe, Y, U)
    assert not history.ok[FAULT : FAULT + 2].all()
    assert np.abs(history.x - X).max() < 2
    assert_recovered(history, usual, X, FAULT + 15)


@pytest.mark.parametrize("rti", [False, True])
def test_a_start_on_a_bound_where_the_derivative_is_infinite(rti):
    model = fm.Model.discrete(
        lambda x, u, p: x + 0.3 - 0.2 * np.sqrt(x), lambda x, u, p: np.sqrt(x), states=1
    )
    X, Y = model.simulate([1], steps=40, R=1e-4, rng=0)
    history = fm.MHE(model, horizon=5, Q=1e-4, R=1e-4, x0=0, P0=4, x_bounds=(0, 10), rti=rti).run(Y)
    assert history.ok.all()
    assert np.abs(history.x - X)[15:].max() < 0.05


@pytest.mark.parametrize("P0", [0.25, 0.0])
def test_a_start_outside_the_bounds(P0):
    X, Y, _ = PROBLEMS["reactor"].simulate(0)
    history = run_quietly(estimator("reactor", x0=[0.5, -0.05, -0.01], P0=P0), Y)
    assert history.x.min() >= 0
    assert history.ok[0] == (P0 > 0)
    assert history.ok[30:].all()
    assert np.abs(history.x - X)[60:].max() < 0.05


@pytest.mark.parametrize("arrival", ["smoothing", "filtering", "fixed", "zero"])
def test_an_unobservable_state_stays_where_it_was_put(arrival):
    model = fm.Model.discrete(
        lambda x, u, p: [np.sin(x[0]) + 0.5, x[1]], lambda x, u, p: x[0], states=2
    )
    X, Y = model.simulate([0, 0], steps=200, R=1e-2, rng=0)
    history = fm.MHE(model, horizon=5, Q=1e-3, R=1e-2, x0=[1, 7], P0=1, arrival=arrival).run(Y)
    assert history.ok.all()
    np.testing.assert_allclose(history.x[:, 1], 7)
    assert (history.P[:, 1, 1] >= 1).all()
    assert np.abs(history.x - X)[10:, 0].max() < 0.1


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iter": 2}, fm.Status.MAX_ITER), ({"time_limit": 1e-9}, fm.Status.TIME_LIMIT)],
)
def test_limits_are_reported_and_the_estimate_still_tracks(limit, status):
    X, Y, U = PROBLEMS["cart"].simulate(0)
    history, usual = run_quietly(estimator("cart", **limit), Y, U), estimator("cart").run(Y, U)
    assert status in history.status.tolist()
    assert history.iterations.max() <= 2
    assert np.abs(history.x - usual.x)[60:].max() < 0.01


def test_a_smoothing_problem_that_cannot_be_solved_says_so():
    Y = PROBLEMS["reactor"].simulate(0)[1]
    Y[FAULT] = 1e9
    with pytest.warns(RuntimeWarning, match="samples failed"):
        history = estimator("reactor", x_bounds=(0, 5), v_bounds=(-1.5, 1.5)).smooth(Y)
    assert not history.ok.any()
    assert np.isfinite(history.x).all()


def test_each_status_explains_itself_in_one_sentence():
    for status in fm.Status:
        assert status.message.endswith(".")
        assert ". " not in status.message
        assert status.message in f"{status}"
    assert [status.name for status in fm.Status if status.ok] == ["CONVERGED", "REAL_TIME"]


@pytest.mark.parametrize("verb", ["step", "run", "smooth"])
def test_an_exception_in_a_callback_reaches_the_caller_and_changes_nothing(verb):
    broken = []

    def f(x, u, p):
        if broken:
            raise ZeroDivisionError("from the model")
        return np.sin(x) + 0.5

    model = fm.Model.discrete(f, lambda x, u, p: x, states=1, trace=False)
    traced = fm.Model.discrete(f, lambda x, u, p: x, states=1)
    ours, theirs = (
        fm.MHE(m, horizon=3, Q=0.1, R=0.1, x0=0, P0=1, arrival="filtering") for m in (model, traced)
    )
    Y = np.linspace(0, 1, 12)
    ours.run(Y[:6])
    broken.append(True)
    with pytest.raises(ZeroDivisionError, match="from the model"):
        getattr(ours, verb)(5.0 if verb == "step" else Y)
    broken.clear()
    np.testing.assert_allclose([ours.step(y).x for y in Y[6:]], theirs.run(Y).x[6:], atol=1e-6)


@pytest.mark.parametrize("name", ["cosine", "one_sided", "reactor", "cart"])
@pytest.mark.parametrize("options", [{}, {"horizon": 1}, {"rti": True}], ids=str)
def test_no_finite_measurement_hangs_or_breaks_a_run(name, options):
    _, Y, U = PROBLEMS[name].simulate(0, 60)
    for value in (1e30, -1e100, 1e160, 1e300, -1.7e308):
        Y[20, 0] = value
        assert len(run_quietly(estimator(name, **options), Y, U)) == 60


@pytest.mark.parametrize("build", [fm.KalmanFilter, lambda *a, **k: fm.MHE(*a, horizon=5, **k)])
def test_a_prediction_that_overflows_in_a_gap(build):
    model = fm.Model.linear([[1.1, 0.1], [0, 1.05]], None, [[1, 0]])
    Y = np.r_[np.ones(10), np.full(10_000, np.nan), np.ones(40)]
    history = run_quietly(build(model, Q=0.1, R=0.1, x0=1, P0=1), Y)
    assert history.ok[-30:].all()
    assert np.abs(history.x[-30:, 0] - 1).max() < 0.1


def test_an_impossible_constraint_does_not_reach_an_estimated_parameter():
    model = fm.Model.continuous(
        lambda x, u, p: [x[1], u[0] - np.sin(x[0]) - p["c"] * x[1]], lambda x, u, p: x[0],
        states=2, inputs=2, params={"c": 0.3}, dt=0.1,
    )  # fmt: skip
    U = np.column_stack([0.5 * np.sin(np.arange(150) / 5), np.zeros(150)])
    Y = model.simulate([0.5, 0], U, Q=1e-5, R=1e-3, rng=0)[1]
    mhe = fm.MHE(
        model, horizon=10, Q=1e-5, R=1e-3, x0=0, P0=1, x_bounds=(-3, 3),
        estimate={"c": fm.Parameter(0.1)},
        constraints=[fm.Constraint(lambda x, u, p: x[0] + u[1], upper=4)],
    )  # fmt: skip
    usual = mhe.run(Y, U)
    mhe.reset()
    U[FAULT : FAULT + 3, 1] = 9
    history = run_quietly(mhe, Y, U)
    assert np.flatnonzero(~history.ok).tolist() == [FAULT, FAULT + 1, FAULT + 2]
    np.testing.assert_allclose(history.params["c"], usual.params["c"], atol=1e-4)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_a_solve_that_meets_nan_in_square_roots_leaves_none_behind(n):
    """The reading pushes the states onto their bound, where h has no finite slope."""
    model = fm.Model.discrete(
        lambda x, u, p: 0.95 * x + 0.05 + 0.01 * np.sin(np.roll(x, 1)),
        lambda x, u, p: np.sqrt(x),
        states=n,
    )
    mhe = fm.MHE(model, horizon=6, Q=1e-2, R=1e-3, x0=np.ones(n), P0=1, x_bounds=(0, 5))
    Y = 1 + 0.03 * np.random.default_rng(0).normal(size=(60, n))
    Y[15] -= 4
    with warnings.catch_warnings(action="ignore"):
        history = mhe.run(Y)
    assert history.ok[25:].all()
    assert abs(history.x - Y**2)[25:].max() < 0.15
