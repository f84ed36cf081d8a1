"""The worked problems are the ones behind the reference logs, and the judge gives their answers."""

from pathlib import Path

import judge
import numpy as np
import pytest
from heater_board import HEATER, UNKNOWNS
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from fastmhe._problems import PROBLEMS, chain

REFERENCE = Path(__file__).parent / "reference"
HEATER_LOG = Path(__file__).parents[2] / "shared" / "data" / "heater_1s.csv"
RULES = {"dead_zone": judge.DeadZone(0.01, 0.005, 50), "forgetting": judge.Forgetting(1, 10)}


def columns(name, prefix):
    table = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",", names=True)
    found = [table[column] for column in table.dtype.names if column.startswith(prefix)]
    return np.column_stack(found) if found else None


def symbolic(plant, estimated=()):
    return judge.functions(plant.f, plant.h, plant.nx, plant.nu, plant.params, estimated, plant.dt)


def one_window(problem, samples, **options):
    _, Y, U = problem.simulate(0, samples)
    settings = {**problem.settings, **options}
    prior = settings.pop("x0"), settings.pop("P0")
    del settings["horizon"]
    return judge.solve_window(*symbolic(problem), Y, U, prior=prior, G=problem.G, **settings)


def level(Y, **options):
    """The judge's window for x⁺ = x + w, with the state measured once per column of Y."""
    copies = np.shape(Y)[1]
    f, h = judge.functions(lambda x, u, p: x, lambda x, u, p: [x[0]] * copies, nx=1)
    return judge.solve_window(f, h, Y, **{"Q": 1.0, "R": 1.0, "prior": None, **options})


@pytest.mark.parametrize("name", ["one_sided", "reactor", "cart", "chain12"])
def test_seed_zero_gives_the_reference_log(name):
    X, Y, U = PROBLEMS[name].simulate(0, 60)
    assert_allclose(X, columns(name, "true_x"), atol=1e-9)
    assert_allclose(Y, columns(name, "y"), atol=1e-9)
    if U is None:
        assert columns(name, "u") is None
    else:
        assert_allclose(U, columns(name, "u"), atol=1e-9)


@pytest.mark.parametrize("problem", [*PROBLEMS.values(), chain(1)], ids=lambda p: p.name)
def test_numbers_and_symbols_give_the_same_equations(problem):
    X, Y, U = problem.simulate(1)
    assert len(X) == len(Y) == problem.samples
    assert np.abs(X).max() < 20
    x, u = X[-1], np.zeros(0) if U is None else U[-1]
    f, h = symbolic(problem)
    assert_allclose(f(x, u).full().ravel(), problem.advance(x, u), atol=1e-13)
    assert_allclose(h(x, u).full().ravel(), problem.measure(x, u), atol=1e-13)


def test_changing_the_settings_leaves_the_problem_alone():
    PROBLEMS["cart"].settings["horizon"] = 1
    assert PROBLEMS["cart"].settings["horizon"] == 20


def test_a_third_of_the_noises_of_tight_sit_on_a_bound():
    problem = PROBLEMS["tight"]
    on_bound = (
        np.abs(one_window(problem, problem.samples).W) > problem.settings["w_bounds"][1] - 1e-7
    )
    assert 0.25 < on_bound.mean() < 0.42


@pytest.mark.parametrize(
    ("name", "arrival", "slides"),
    [
        *[("one_sided", rule, 8) for rule in ("smoothing", "filtering", "fixed", "zero", *RULES)],
        ("reactor", "smoothing", 5),
        ("reactor", "filtering", 5),
        ("cart", "smoothing", 3),
        ("chain12", "smoothing", 2),
    ],
)
def test_the_judge_gives_the_reference_estimates(name, arrival, slides):
    problem = PROBLEMS[name]
    count = problem.settings["horizon"] + 1 + slides
    _, Y, U = problem.simulate(0, count)
    rule = RULES.get(arrival, arrival)
    windows = judge.run(*symbolic(problem), Y, U, G=problem.G, arrival=rule, **problem.settings)
    expected = columns(name, f"{arrival}_x")[:count]
    assert_allclose([window.X[-1] for window in windows], expected, rtol=0, atol=1e-7)


@pytest.mark.skipif(not HEATER_LOG.exists(), reason="the heater board's log is not distributed")
def test_the_judge_gives_the_reference_estimates_of_the_heater():
    log = np.loadtxt(HEATER_LOG, delimiter=",", skiprows=1)[:24]
    settings = HEATER.settings
    settings["x0"] = [*settings["x0"], *HEATER.params.values()]
    settings["P0"] = [settings["P0"]] * 4 + [unknown.variance for unknown in UNKNOWNS.values()]
    bounds = [(-np.inf, np.inf)] * 4 + [unknown.bounds for unknown in UNKNOWNS.values()]
    windows = judge.run(
        *symbolic(HEATER, tuple(UNKNOWNS)),
        log[:, 3:5],
        log[:, 1:3],
        G=np.eye(8, 4),
        x_bounds=tuple(np.transpose(bounds)),
        **settings,
    )
    assert_allclose([window.X[-1] for window in windows], columns("heater_1s", "")[:24], rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "rho"),
    [
        (None, lambda r: r**2 / 2),
        (judge.Huber(1.5), lambda r: np.where(r < 1.5, r**2 / 2, 1.5 * (r - 0.75))),
        (judge.L1(2.0), lambda r: 2 * r),
        (judge.Deadband(0.3, 2.0), lambda r: 2 * np.maximum(r - 0.3, 0)),
    ],
)
def test_the_judge_minimises_each_loss(loss, rho):
    y = np.array([0.1, 1.0, -0.7, 9.0, 2.0])
    best = minimize_scalar(lambda x: x**2 / 8 + rho(np.abs(y - x) / 0.5).sum(), tol=1e-12)
    window = level([y], R=0.25, prior=(0.0, 4.0), v_loss=loss)
    assert_allclose([window.X.item(), window.cost], [best.x, best.fun], atol=1e-6)


def test_the_judge_puts_a_jump_into_one_noise_under_an_l1_loss():
    window = level([[0.0], [0.0], [5.0], [5.0]], w_loss=judge.L1())
    assert_allclose(window.W.ravel(), [0, 4, 0], atol=1e-8)


def test_the_judge_drops_a_missing_channel_before_whitening():
    R = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.6], [0.2, 0.6, 3.0]])
    weights = np.linalg.solve(R[1:, 1:], np.ones(2))
    window = level([[np.nan, 1.0, 4.0]], R=R)
    assert_allclose(window.X.item(), weights @ [1, 4] / weights.sum())


def test_the_judge_keeps_noise_in_the_range_of_a_singular_covariance():
    direction = np.array([1e-3, 0.0, -2e-3, 3e-2])
    W = one_window(PROBLEMS["cart"], 20, Q=np.outer(direction, direction)).W
    assert np.abs(W).max() > 1e-3
    assert_allclose(W, np.outer(W[:, 3] / direction[3], direction), atol=1e-12)


@pytest.mark.parametrize(("penalty", "expected"), [(None, 1.0), (0.5, 2.5), (10.0, 1.0)])
def test_the_judge_holds_hard_and_soft_constraints(penalty, expected):
    limit = judge.Constraint(judge.function(lambda x, u, p: x, nx=1), upper=1.0, penalty=penalty)
    assert_allclose(level([[3.0]], constraints=[limit]).X.item(), expected, atol=1e-8)


def test_the_judge_bounds_measurement_noise_and_wraps_angles():
    assert_allclose(level([[3.0]], prior=(0.0, 1.0), v_bounds=(-1, 1)).X.item(), 2.0)
    assert_allclose(level([[-3.0]], prior=(3.0, 1.0), angles=[0]).X.item(), np.pi)
