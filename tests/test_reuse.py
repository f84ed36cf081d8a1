"""What is carried from one sample to the next, or skipped as zero, changes no answer."""

import copy

import numpy as np
import pytest
from common import assert_close, estimator, kalman

import fastmhe as fm
from fastmhe._problems import PROBLEMS


@pytest.mark.parametrize("arrival", ["smoothing", "filtering", "fixed", "zero"])
@pytest.mark.parametrize("name", ["one_sided", "reactor", "cart", "chain24"])
def test_a_carried_linearization_gives_the_estimates_of_a_new_one(name, arrival):
    _, Y, U = PROBLEMS[name].simulate(0, 60)
    Y[20:23] = np.nan
    carried, new = (estimator(name, arrival=arrival, horizon=12) for _ in range(2))
    new._memory.est.solver.sqp.reuse = False
    carried, new = carried.run(Y, U), new.run(Y, U)
    assert (carried.status == new.status).all()
    assert np.max(abs(carried.x - new.x) / np.sqrt(np.einsum("kii->ki", new.P))) < 1e-7
    saved = new.factorizations[13:].mean() - carried.factorizations[13:].mean()
    assert saved > 0.5 if (name, arrival) == ("cart", "smoothing") else saved > -0.1


@pytest.mark.parametrize("name", ["reactor", "cart", "chain24"])
def test_a_copy_continues_to_the_last_digit_from_either_half_of_a_sample(name):
    _, Y, U = PROBLEMS[name].simulate(1, 50)
    rows = list(zip(Y, [None] * 50 if U is None else U, strict=True))
    mhe, expected = (estimator(name, horizon=8) for _ in range(2))
    for k, (y, u) in enumerate(rows):
        np.testing.assert_array_equal(mhe.update(y, u).x, expected.step(y, u).x)
        mhe = copy.copy(mhe) if k % 3 == 0 else mhe
        mhe.predict(u)
        mhe = copy.copy(mhe) if k % 4 == 0 else mhe


def rod(x, u, p):
    inner = np.concatenate([u, x, x[-1:]])
    return p["k"] * (inner[:-2] - 2 * x + inner[2:]) - 0.1 * x**3


@pytest.mark.parametrize("substeps", [1, 2, 3])
@pytest.mark.parametrize("estimate", [None, {"k": fm.Parameter(0.01)}])
def test_a_sparse_plant_has_the_estimates_of_the_same_plant_taken_as_dense(substeps, estimate):
    def build(f):
        model = fm.Model.continuous(
            f, lambda x, u, p: x[3::10], states=61, inputs=1, dt=0.4, params={"k": 1.0},
            substeps=substeps,
        )  # fmt: skip
        tuning = {"Q": 1e-4, "R": 1e-3, "x0": 0.5, "P0": 0.1, "w_bounds": (-0.005, 0.005)}
        return fm.MHE(model, horizon=4, estimate=estimate, tol=1e-9, **tuning)

    sparse, dense = build(rod), build(lambda x, u, p: rod(x, u, p) + 1e-300 * x.sum())
    assert len(sparse._memory.est.window.plant.pattern) > 0
    assert len(dense._memory.est.window.plant.pattern) == 0
    U = np.sin(np.arange(12.0))
    Y = sparse.model.simulate(np.linspace(1, 0, 61), U, Q=1e-4, R=1e-3, rng=0)[1]
    sparse, dense = sparse.run(Y, U), dense.run(Y, U)
    assert sparse.ok.all()
    assert_close(sparse.x, dense.x, 1e-9)
    assert_close(sparse.P, dense.P, 1e-9)


def test_a_sparse_linear_plant_has_the_kalman_filters_estimates():
    rng, n = np.random.default_rng(0), 30
    A = 0.5 * np.eye(n, k=1) + 0.4 * np.eye(n, k=-7)  # without a diagonal
    matrices = A, np.ones((n, 1)), np.eye(n)[::4], np.zeros((8, 1)), np.eye(n)
    tuning = {"Q": np.eye(n), "R": np.eye(8), "x0": np.zeros(n), "P0": np.eye(n)}
    Y, U = rng.normal(size=(20, 8)), rng.normal(size=(20, 1))
    (x, P), _ = kalman(matrices, Y, U, **tuning)
    model = fm.Model.linear(*matrices[:4])
    for ours in (fm.KalmanFilter(model, **tuning), fm.MHE(model, horizon=5, **tuning)):
        assert len(ours._memory.est.window.plant.pattern) > 0
        history = ours.run(Y, U)
        assert_close(history.x, x, 1e-11)
        assert_close(history.P, P, 1e-11)


@pytest.mark.parametrize("options", [{"w_loss": fm.L1()}, {"w_loss": fm.Huber(1)}, {}], ids=str)
def test_saving_between_two_updates_of_a_sample_changes_nothing(options):
    Y = np.random.default_rng(0).normal(size=(25, 2)) + 5 * (np.arange(25)[:, None] // 8 % 2)
    model = fm.Model.linear([[1, 0.1], [0, 0.9]], None, np.eye(2))
    tuning = {"horizon": 3, "Q": 0.1, "R": 1, "x0": 0, "P0": 1, "x_bounds": (0, None)}
    saved, plain = (fm.MHE(model, **tuning, **options) for _ in range(2))
    for y in Y:
        saved.update([y[0], np.nan])
        plain.update([y[0], np.nan])
        copy.copy(saved)
        ours, expected = (mhe.step([np.nan, y[1]]) for mhe in (saved, plain))
        assert_close(ours.P, expected.P, 1e-7)
        np.testing.assert_allclose(ours.x, expected.x, atol=1e-7)


@pytest.mark.parametrize("coupling", [0, 1e-3], ids=["sparse", "dense"])
@pytest.mark.parametrize("output", [np.log, np.sqrt])
def test_one_solve_that_meets_nan_leaves_no_trace(coupling, output):
    model = fm.Model.discrete(
        lambda x, u, p: 0.5 + 0.25 * (x + np.roll(x, 1)) + coupling * (x.sum() - 18),
        lambda x, u, p: output(x[0]), states=18,
    )  # fmt: skip
    used, new = (fm.MHE(model, horizon=4, Q=0.1, R=0.1, x0=1, P0=1) for _ in range(2))
    for y in [1.0] * 6 + [-4.0, -4.0]:
        used.step(y)
    used.reset()
    history = used.run(np.ones(10))
    assert history.ok.all()
    assert_close(history.x, new.run(np.ones(10)).x, 1e-12)


@pytest.mark.parametrize(("horizon", "samples"), [(5, 0), (None, 200)])
def test_the_gate_holds_a_late_reading_against_the_present_estimate_of_its_time(horizon, samples):
    mhe = fm.MHE(fm.Model.linear(1, None, 1), horizon=horizon, Q=0.01, R=1, x0=0, P0=1e4, gate=4)
    for _ in range(samples + 2):
        mhe.predict()
    mhe.step(100.0)
    assert not mhe.update(100.0, delay=3).gated.any()
    assert mhe.update(120.0, delay=2).gated.all()
