"""The dead-zone and forgetting arrival costs, against reference answers and dense formulas."""

from pathlib import Path

import judge
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmhe as fm
from fastmhe._problems.small import CART, ONE_SIDED, REACTOR

RULES = {
    "dead_zone": (fm.DeadZoneArrival(0.01, 0.005, 50), judge.DeadZone(0.01, 0.005, 50)),
    "forgetting": (fm.ForgettingArrival(1, 10), judge.Forgetting(1, 10)),
}


@pytest.mark.parametrize("name", RULES)
def test_rule_matches_the_reference(name):
    table = np.genfromtxt(
        Path(__file__).parent / "reference/one_sided.csv", delimiter=",", names=True
    )
    mhe = fm.MHE(ONE_SIDED.model(), arrival=RULES[name][0], tol=1e-10, **ONE_SIDED.settings)
    expected = np.column_stack([table[f"{name}_x0"], table[f"{name}_x1"]])
    assert_allclose(mhe.run(table["y0"]).x, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("problem", [REACTOR, CART], ids=lambda problem: problem.name)
def test_rule_matches_ipopt_on_a_nonlinear_model(problem, name):
    _, Y, U = problem.simulate(0, 12)
    Y[6, 0] = np.nan
    settings = problem.settings | {"horizon": 4, "x0": problem.start}
    history = fm.MHE(problem.model(), arrival=RULES[name][0], tol=1e-9, **settings).run(Y, U)
    functions = judge.functions(
        problem.f, problem.h, problem.nx, problem.nu, problem.params, dt=problem.dt
    )
    windows = judge.run(*functions, Y, U, arrival=RULES[name][1], **settings)
    assert_allclose(history.x, [window.X[-1] for window in windows], rtol=0, atol=1e-6)


def traced_run(rule, dense_rule):
    """The arrival cost's notes at each sample, checked against the update of P itself."""
    _, Y, _ = ONE_SIDED.simulate(0)
    settings = ONE_SIDED.settings | {"horizon": 3, "R": 1.0, "P0": [[0.5, 0.2], [0.2, 0.4]]}
    mhe, P, notes = fm.MHE(ONE_SIDED.model(), arrival=rule, **settings), settings["P0"], []
    for k, y in enumerate(Y):
        estimate = mhe.step(y)
        assert estimate.arrival["trace"] == pytest.approx(np.trace(P), rel=1e-9)
        notes.append(estimate.arrival)
        if k >= 3:
            x = estimate.trajectory[1]
            error = (Y[k - 2, 0] - x @ [1, -3]) ** 2
            P = judge.adapted_covariance(dense_rule, np.array(P), x, error)
    return {name: np.array([note[name] for note in notes[4:]]) for name in notes[0]}


def test_dead_zone_takes_every_branch():
    notes = traced_run(fm.DeadZoneArrival(0.05, 0.05, 0.5), judge.DeadZone(0.05, 0.05, 0.5))
    assert set(notes["outside_dead_zone"]) == {0, 1}
    assert 0 < notes["forgetting"].min() < 0.9
    assert notes["forgetting"].max() == 1


def test_forgetting_stops_at_its_cap():
    notes = traced_run(fm.ForgettingArrival(0.1, 1.0), judge.Forgetting(0.1, 1.0))
    assert notes["forgetting"].min() < 0.9
    assert notes["forgetting"].max() == 1
    assert 0.9 < notes["trace"].max() <= 1


def test_dead_zone_caps_a_direction_that_the_state_never_takes():
    model = fm.Model.linear(0.9 * np.eye(2), None, [[1.0, 0.0]], G=[[1.0], [0.0]])
    _, Y = model.simulate([1, 0], steps=2000, Q=1, R=1, rng=0)
    rule = fm.DeadZoneArrival(0, 0, 0.1)
    history = fm.MHE(model, horizon=2, Q=1, R=1, x0=0, P0=1, arrival=rule).run(Y)
    assert history.ok.all()
    trace = history.arrival["trace"]
    assert trace[-1] == pytest.approx(trace[len(trace) // 2])
    assert trace[-1] > 1e6 * trace[0]


def test_outlier_counts_with_its_weight_at_the_solution():
    model, log = fm.Model.linear(1.0, None, 1.0), np.zeros(8)
    log[3] = 100.0
    rule = fm.DeadZoneArrival(0, 0, 50)
    mhe = fm.MHE(model, horizon=2, Q=1e-4, R=1, x0=0, P0=1e-4, arrival=rule, v_loss=fm.Huber(2))
    assert mhe.run(log).arrival["forgetting"][5] == pytest.approx(50 / (50 + 2 * 100), rel=1e-3)


@pytest.mark.parametrize("name", RULES)
def test_rule_needs_no_factorization(name):
    _, Y, _ = ONE_SIDED.simulate(0)
    settings = ONE_SIDED.settings | {"w_bounds": None, "arrival": RULES[name][0]}
    counts = fm.MHE(ONE_SIDED.model(), **settings).run(Y).factorizations
    # A window that still grows keeps most of its factor.
    assert (counts <= 1).all() and (counts[settings["horizon"] + 1 :] == 1).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.DeadZoneArrival(-1, 0, 1), "DeadZoneArrival's d1"),
        (lambda: fm.DeadZoneArrival(0, 0, 0), "DeadZoneArrival's n0"),
        (lambda: fm.ForgettingArrival(0, 1), "ForgettingArrival's sigma"),
        (lambda: fm.ForgettingArrival(1, np.inf), "ForgettingArrival's cap"),
    ],
)
def test_bad_tuning_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
