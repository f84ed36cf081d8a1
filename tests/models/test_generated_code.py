"""The native code: layout, RK4 and its sensitivities in each form, and elementary functions."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
from stage_calls import complex_step, evaluate, rk4

from fastmhe._model import Model, compile_functions, compiler, tasks

PARAMS = {"a": 0.7, "b": 1.3, "c": 0.2}


def coupled(x, u, p, w=(0.0, 0.0)):
    pull = np.sin(np.roll(x, 1)) * p["a"] - p["b"] * x / (2 + x**2)
    return pull * (1 + w[0]) + u[0] * np.tanh(x[0]) + p["c"] * u[1] + w[1]


def sensors(x, u, p):
    return [x[0] * p["a"], np.exp(x[-1] * p["c"]) + u[1], 2.5, *x[1::3]]


@pytest.mark.parametrize(("nx", "substeps", "width"), [(1, 1, 8), (3, 3, 2), (7, 0, 4), (9, 2, 8)])
def test_dynamics_and_outputs_match_the_complex_step(form, nx, substeps, width, monkeypatch):
    monkeypatch.setattr(compiler, "simd_width", lambda: width)
    options = {"states": nx, "inputs": 2, "params": PARAMS, "noises": 2, "dt": 0.1}
    if substeps:
        model = Model.continuous(coupled, sensors, substeps=substeps, **options)
    else:
        model = Model.discrete(coupled, sensors, **options)
    rng = np.random.default_rng(nx)
    Z, U, W = (rng.normal(size=(11, size)) for size in (nx + 2, 2, 2))
    dt = rng.uniform(0.05, 0.3, 11)
    step = evaluate(model, Z, U, estimated=("c", "a"), W=W, dt=dt)
    output = evaluate(model, Z, U, estimated=("c", "a"), function=model._output)

    def params(z):
        return {**PARAMS, "c": z[nx], "a": z[nx + 1]}

    for k in range(11):

        def advance(v, k=k):
            def f(x):
                return coupled(x, U[k], params(v), v[nx + 2 :])

            return np.r_[rk4(f, v[:nx], dt[k], substeps) if substeps else f(v[:nx]), v[nx : nx + 2]]

        def measure(z, k=k):
            return sensors(z[:nx], U[k], params(z))

        point = np.r_[Z[k], W[k]]
        for found, expected in (
            (step.value[k], advance(point)),
            (np.hstack([step.jacobian[k], step.noise_jacobian[k]]), complex_step(advance, point)),
            (output.value[k], measure(Z[k])),
            (output.jacobian[k], complex_step(measure, Z[k])),
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_a_stage_does_not_depend_on_its_lane_or_its_neighbours(form):
    model = Model.continuous(coupled, sensors, states=3, inputs=2, params=PARAMS, dt=0.1)
    X = np.random.default_rng(0).normal(size=(21, 3))
    X[2], X[9], X[12] = np.nan, 1e12, np.inf
    whole = evaluate(model, X, [1, 2])
    assert np.isnan(whole.value[[2, 12]]).all()
    for start, stop in [(0, 0), (0, 1), (3, 4), (9, 10), (3, 8), (5, 14), (1, 13), (4, 21)]:
        part = evaluate(model, X[start:stop], [1, 2])
        np.testing.assert_array_equal(part.value, whole.value[start:stop])
        np.testing.assert_array_equal(part.jacobian, whole.jacobian[start:stop])


def chain(x, u, p):
    n = len(x) // 2
    stretch = np.diff(x[:n], prepend=0, append=0)
    return np.r_[x[n:], np.diff(stretch + 0.5 * stretch**3) - 0.1 * x[n:]]


WEIGHTS = np.random.default_rng(0).normal(size=(26, 26)) / 5


@pytest.mark.parametrize(("f", "nx"), [(chain, 60), (lambda x, u, p: WEIGHTS @ np.tanh(x), 26)])
def test_large_models(f, nx):
    model = Model.continuous(f, lambda x, u, p: x[::2], states=nx, dt=0.2)
    X = np.random.default_rng(0).normal(size=(9, nx)) / 3
    result = evaluate(model, X)

    def advance(x):
        return rk4(lambda x: f(x, None, None), x, 0.2)

    np.testing.assert_allclose(result.value, [advance(x) for x in X], atol=1e-14)
    for k in (0, 8):
        np.testing.assert_allclose(result.jacobian[k], complex_step(advance, X[k]), atol=1e-14)
    assert (evaluate(model, X, function=model._output).jacobian == np.eye(nx)[::2]).all()


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "log", "tanh"])
def test_vector_functions_agree_with_the_c_library(name):
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-20, 8, 20_000)
    ends = [0, 5e-324, 1e-310, 1e308, -1e308, 709.7, -745, 710, np.inf, -np.inf, np.nan]
    X = np.r_[rng.uniform(-10, 10, 20_000), wide, np.arange(1, 2000) * math.pi / 2, 1 + wide, ends]
    function = getattr(np, name)
    model = Model.discrete(lambda x, u, p: function(x), lambda x, u, p: x, states=1)
    found = evaluate(model, X[:, None]).value[:, 0]
    with np.errstate(all="ignore"):
        expected = function(X.astype(np.longdouble)).astype(float)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    units = abs(found[finite] - expected[finite]) / np.spacing(abs(expected[finite]))
    assert units.max() <= (4 if name in ("tan", "tanh") else 2)


@pytest.mark.parametrize("exponent", [-2.5, -1.5, -0.5, 1.5, 2.5])
def test_half_powers_agree_with_the_c_library(exponent):
    X = np.r_[10 ** np.random.default_rng(0).uniform(-90, 90, 2000), 0, -0.0, -1, np.inf, -np.inf]
    model = Model.discrete(lambda x, u, p: x**exponent, lambda x, u, p: x, states=1)
    with np.errstate(all="ignore"):
        found, slopes = (
            evaluate(model, X[:, None]).value[:, 0],
            evaluate(model, X[:9, None]).jacobian,
        )
        np.testing.assert_allclose(found, np.power(X, exponent), rtol=1e-15)
    np.testing.assert_allclose(slopes.ravel(), exponent * X[:9] ** (exponent - 1), rtol=2e-15)


@pytest.mark.parametrize(
    ("f", "estimated", "affine"),
    [
        (lambda x, u, p: 2 * x - np.sin(u) / 3, (), True),
        (lambda x, u, p: x + p["k"], ("k",), True),
        (lambda x, u, p: x / p["k"], (), True),
        (lambda x, u, p: np.where(u > 0, x, 2 * x), (), True),
        (lambda x, u, p: x * p["k"], ("k",), False),
        (lambda x, u, p: np.where(x > 0, 1, 2), (), False),
        (lambda x, u, p: 1 / x, (), False),
    ],
)
def test_affine_models_are_recognised(f, estimated, affine):
    options = {"states": 1, "inputs": 1, "params": {"k": 2}, "dt": 1}
    functions = [kind(f, f, **options)._dynamics for kind in (Model.discrete, Model.continuous)]
    discrete, continuous = compile_functions(functions, estimated)
    assert discrete.affine == continuous.affine == affine


def test_equal_models_share_code_but_not_memory():
    first, second = (
        compile_functions([Model.continuous(chain, chain, states=4, dt=dt)._dynamics], ())[0]
        for dt in (0.1, 0.2)
    )
    assert first.address == second.address and first.context != second.context


def test_a_function_of_past_outputs():
    model = Model.continuous(chain, lambda x, u, p: x, states=2, inputs=1, params={"k": 3}, dt=0.1)

    def rate(x, u, p, y):
        return y[0] * x + y[-1, 1] * p["k"]

    function = model._trace(rate, "linear_f", history=3, integrate=True)
    assert function.affine
    past = np.arange(6.0).reshape(3, 2)
    result = evaluate(model, [1, 2], [0], function=function, past=past.reshape(1, 6))
    expected = rk4(lambda x: rate(x, None, {"k": 3}, past), np.array([1, 2]), 0.1)
    np.testing.assert_allclose(result.value[0], expected, rtol=1e-14)


def ring(x, u, p, w):
    """Each state reads its neighbours, one noise drives two of them, and `a` only the first."""
    drive = np.r_[p["a"] * w[0], w[0] * x[5], np.zeros(len(x) - 3), w[1]]
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + drive


@pytest.mark.parametrize("substeps", [0, 1, 2])
def test_columns_that_share_no_row_are_found_together(form, substeps):
    options = {"states": 60, "params": {"a": 0.7}, "noises": 2, "dt": 0.1}
    build = partial(Model.continuous, substeps=substeps) if substeps else Model.discrete
    model = build(ring, lambda x, u, p: x[:1], **options)
    Z, W = (np.random.default_rng(substeps).normal(size=(5, size)) for size in (61, 2))
    result = evaluate(model, Z, estimated=("a",), W=W)

    def advance(v):
        def f(x):
            return ring(x, None, {"a": v[60]}, v[61:])

        return np.r_[rk4(f, v[:60], 0.1, substeps) if substeps else f(v[:60]), v[60]]

    for k in range(5):
        found = np.hstack([result.jacobian[k], result.noise_jacobian[k]])
        np.testing.assert_allclose(found, complex_step(advance, np.r_[Z[k], W[k]]), atol=1e-13)
    task = tasks.task_of(model._dynamics, ("a",))
    assert task.directions <= 2 * task.pattern.sum(axis=1).max() < len(task.variables)


def test_arctan2_agrees_with_the_c_library():
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], (20_000, 2)) * 10 ** rng.uniform(-20, 20, (20_000, 2))
    ends = [0.0, -0.0, 5e-324, -1e-310, 1, -1, 1.5e308, -1e308, np.inf, -np.inf, np.nan]
    X = np.r_[rng.normal(size=(40_000, 2)), wide, list(itertools.product(ends, ends))]
    model = Model.discrete(lambda x, u, p: [np.arctan2(*x), x[1]], lambda x, u, p: x, states=2)
    found, expected = evaluate(model, X).value[:, 0], np.arctan2(*X.T)
    known = ~np.isnan(expected)
    assert np.isnan(found[~known]).all()
    assert (np.signbit(found) == np.signbit(expected))[known].all()
    assert (abs(found - expected) <= 3 * np.spacing(abs(expected)))[known].all()
