"""How much work a sample still does once its time is up, on a clock that counts that work."""

import ctypes

import numpy as np
import pytest
import saved_cases as saved
from common import estimator

import fastmhe as fm
from fastmhe._problems import PROBLEMS
from fastmhe._schema.deadline import clock_call

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def on_clock(mhe, work):
    """Its time limit then counts in whatever `work` does."""
    deadline, clock = mhe._memory.est.window.plant.deadline, clock_call.prototype(work)
    deadline.keep(clock)
    deadline.clock = ctypes.cast(clock, ctypes.c_void_p).value
    return mhe


def spent(mhe, work, Y, U):
    """The work of each update, and its estimate."""
    amounts, estimates = [], []
    for k, y in enumerate(Y):
        u, before = None if U is None else U[k], work()
        estimates.append(mhe.update(y, u))
        amounts.append(work() - before)
        mhe.predict(u)
    return np.array(amounts), estimates


def in_factorizations(name, limit, Y, U, **options):
    mhe = estimator(name, time_limit=limit, **options)

    def work():
        return mhe._memory.est.solver.nlp.qp.factorizations

    return spent(on_clock(mhe, work), work, Y, U)


@pytest.mark.parametrize("limit", [0.5, 3.5, 14.5])
def test_the_active_set_and_the_interior_point_stop(limit):
    _, Y, U = PROBLEMS["tight"].simulate(0, 60)
    Y[40] += 0.3
    assert in_factorizations("tight", 1e9, Y, U)[0].max() > 30
    amounts, estimates = in_factorizations("tight", limit, Y, U)
    # The rest of the one at hand, and that which gives P.
    assert amounts.max() <= limit + 1.5
    assert fm.Status.TIME_LIMIT in [each.status for each in estimates]
    assert all(np.isfinite(each.x).all() and np.isfinite(each.P).all() for each in estimates)


@pytest.mark.parametrize("limit", [0.5, 2.5, 6.5, 20.5])
@pytest.mark.parametrize("wild", [1e9, 1e200])
def test_a_recovery_stops_and_still_keeps_out_an_absurd_reading(limit, wild):
    X, Y, _ = PROBLEMS["reactor"].simulate(0)
    Y[60] = wild
    amounts, estimates = in_factorizations("reactor", limit, Y, None)
    assert amounts[20:].max() <= limit + 4.5
    assert estimates[60].status is fm.Status.MEASUREMENT_REJECTED
    assert max(abs(each.x - x).max() for each, x in zip(estimates[60:], X[60:], strict=True)) < 0.1


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.function(*arguments)

    def work(self):
        return self.calls


@pytest.mark.parametrize("options", [{"method": "radau"}, {"substeps": "auto"}], ids=str)
def test_an_integrator_gives_up_on_a_trial_point(options):
    """The first step leads to where the plant oscillates too fast for any mesh."""
    f = Counted(lambda x, u, p: [x[2] ** 4 * x[1], -(x[2] ** 4) * x[0], 0.0])
    model = fm.Model.continuous(f, lambda x, u, p: x[2], states=3, dt=0.1, trace=False, **options)
    tuning = {"horizon": 3, "Q": [1e-4, 1e-4, 1e-9], "R": 1e-2, "x0": [1, 0, 0.5], "P0": 100}
    mhe = on_clock(fm.MHE(model, **tuning, time_limit=3000), f.work)
    spent(mhe, f.work, [np.nan] * 3, None)
    before, estimate = f.calls, mhe.update(30.0)
    assert estimate.status is fm.Status.TIME_LIMIT and np.isfinite(estimate.P).all()
    assert 3000 < f.calls - before < 3000 + 1000


@pytest.mark.parametrize("limit", [1, 60, 200, 350])
def test_the_search_for_kinks_and_layers_stops(limit):
    f = Counted(lambda x, u, p: x - 0.3 * np.sqrt(x))
    jacobian = lambda x, u, p: [[1 - 0.15 / np.sqrt(x[0])]]  # noqa: E731
    model = fm.Model.discrete(f, lambda x, u, p: x, states=1, trace=False, f_jacobian=jacobian)
    tuning = {"horizon": 5, "Q": 1e-4, "R": 4e-4, "x0": 4, "P0": 1, "x_bounds": (0, None)}
    Y = np.maximum(2 - 0.15 * np.arange(30), 0) ** 2 + np.random.default_rng(0).normal(0, 0.02, 30)
    free = spent(fm.MHE(model, **tuning), f.work, Y, None)[0]
    amounts, estimates = spent(
        on_clock(fm.MHE(model, **tuning, time_limit=limit), f.work), f.work, Y, None
    )
    # Inside a layer, a stage takes up to four calls.
    assert amounts.max() <= limit + 3 * 4 * 5 < free.max()
    assert max(abs(each.x[0] - y) for each, y in zip(estimates, Y, strict=True)) < 0.2


@pytest.mark.parametrize("name", ["homotopy", "multi_model", "rti"])
def test_every_method_still_follows_the_plant_with_no_time_at_all(name):
    usual, hurried = saved.CASES[name](), saved.CASES[name]()
    hurried._memory.est.window.plant.deadline.limit = 1e-12
    usual, hurried = usual.run(saved.Y, saved.U), hurried.run(saved.Y, saved.U)
    assert hurried.iterations.max() <= 2
    assert np.abs(hurried.x - usual.x)[10:].max() < 0.3
