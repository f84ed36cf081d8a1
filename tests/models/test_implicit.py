"""Radau IIA and DAEs, against SciPy's integrators and closed forms."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from stage_calls import differences, evaluate

from fastmhe._model import Model


def robertson(x, u, p):
    slow, fast = p["k"] * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def first(x, u, p, z=None):
    return x[0]


def radau(f, states, h=first, dt=1.0, **options):
    return Model.continuous(f, h, states=states, dt=dt, method="radau", **options)


def reference(rate, x, dt):
    solution = solve_ivp(lambda t, x: rate(x), (0, dt), x, "LSODA", rtol=1e-12, atol=1e-16)
    return solution.y[:, -1]


ROBERTSON = radau(robertson, 3, params={"k": 0.04})
STARTS = [(1, 0, 0), (0.9, 3e-5, 0.1), (0.5, 0.1, 0.4), (1, 1, 1), (0.7, 0, 0.3), (0, 0, 1)]


@pytest.mark.parametrize("dt", [1.0, 1000.0])
@pytest.mark.parametrize("x", STARTS)
def test_robertson_from_any_start(x, dt):
    expected = reference(lambda x: robertson(x, None, {"k": 0.04}), x, dt)
    np.testing.assert_allclose(evaluate(ROBERTSON, x, dt=dt).value[0], expected, 2e-5, 1e-15)


@pytest.mark.parametrize("x", STARTS[1:4])
def test_sensitivities_are_those_of_the_computed_map(x):
    z = np.array([*x, 0.04])

    def advance(relative):
        return evaluate(ROBERTSON, z * relative, estimated=("k",)).value[0]

    found = evaluate(ROBERTSON, z, estimated=("k",)).jacobian[0] * z
    scale = advance(np.ones(4))[:, None]
    np.testing.assert_allclose(found / scale, differences(advance, np.ones(4)) / scale, atol=1e-9)


def test_gauss_newton_converges_through_the_map():
    X, _ = ROBERTSON.simulate([0.8, 2e-5, 0.2], steps=2)
    z = np.array([0.8, 2e-5, 0.2, 0.2])
    for _ in range(12):
        result = evaluate(ROBERTSON, z, estimated=("k",))
        step = (X[1, 0] - result.value[0, 0]) / result.jacobian[0, 0, 3]
        z[3] += step
    assert abs(step) < 1e-13 and z[3] == pytest.approx(0.04, rel=1e-11)


def test_units_do_not_change_the_result():
    units = np.array([1e-6, 1e6, 1e3])
    scaled = radau(lambda x, u, p: units * robertson(x / units, u, {"k": 0.04}), 3)
    found = evaluate(scaled, np.array(STARTS) * units).value / units
    np.testing.assert_allclose(found, evaluate(ROBERTSON, STARTS).value, rtol=1e-11)


def test_a_stiff_chain_that_starts_from_rest():
    A = np.diag([-1e6, -1, -2, -3, -1, -5, -1]) + np.eye(7, k=-1)
    model = radau(lambda x, u, p, w: A @ x + np.eye(7)[0] * 1e6 * w[0], 7, noises=1, substeps=2)
    exact = expm(np.block([[A, 1e6 * np.eye(7, 1)], [np.zeros(8)]]))[:7]
    result = evaluate(model, np.zeros(7), W=[2.0])
    np.testing.assert_allclose(result.value[0], 2 * exact[:, 7], rtol=1e-6)
    np.testing.assert_allclose(result.noise_jacobian[0, :, 0], exact[:, 7], rtol=1e-6)
    np.testing.assert_allclose(result.jacobian[0], exact[:, :7], atol=1e-7)


def test_a_relaxation_oscillator_through_its_jump():
    def rate(x, u=None, p=None):
        return [x[1], 1e3 * ((1 - x[0] ** 2) * x[1] - x[0])]

    found = evaluate(radau(rate, 2), [2, 0]).value[0]
    np.testing.assert_allclose(found, reference(rate, [2, 0], 1), rtol=1e-5)


def test_a_tank_fills_from_empty_and_runs_dry():
    model = radau(lambda x, u, p: u - np.sqrt(np.maximum(x, 0)), 1, inputs=1)
    result = evaluate(model, [[0.0], [0.1], [0.0]], [[1.0], [0.0], [0.0]])
    filled = reference(lambda x: 1 - np.sqrt(x), [0.0], 1)[0]
    np.testing.assert_allclose(result.value[:, 0], [filled, 0, 0], rtol=1e-5, atol=1e-7)
    assert np.isfinite(result.jacobian).all()


def test_a_solution_that_blows_up_is_nan_and_spares_its_neighbours():
    value = evaluate(radau(lambda x, u, p: x**2, 1), [[2.0], [np.nan], [0.5]]).value[:, 0]
    assert np.isnan(value[:2]).all() and value[2] == pytest.approx(1, rel=1e-7)


def diode(x, u, p, z):
    return [1e-3 * np.expm1(z[0] / 0.05) - z[1], u[0] - x[0] - z[0] - p["R"] * z[1]]


@pytest.mark.parametrize("trace", [True, False])
def test_a_dae_matches_its_equations_solved_by_bracketing(trace):
    options = {"inputs": 1, "params": {"R": 2.0}, "algebraic": diode, "z0": [0, 0], "trace": trace}
    model = radau(lambda x, u, p, z: z[1] - 0.3 * x, 1, lambda x, u, p, z: z, dt=0.5, **options)
    model = pickle.loads(pickle.dumps(model))

    def solved(x, R):
        voltage = brentq(lambda v: 5 - x - v - R * 1e-3 * np.expm1(v / 0.05), -9, 9, xtol=1e-15)
        return np.array([voltage, 1e-3 * np.expm1(voltage / 0.05)])

    def advance(z):
        return [reference(lambda x: solved(x[0], z[1])[1] - 0.3 * x, z[:1], 0.5)[0], z[1]]

    z = np.array([0.4, 2.5])
    for function, expected in ((model._dynamics, advance), (model._output, lambda z: solved(*z))):
        result = evaluate(model, z, [5], function=function, estimated=("R",))
        np.testing.assert_allclose(result.value[0], expected(z), rtol=1e-7)
        np.testing.assert_allclose(result.jacobian[0], differences(expected, z, 1e-3), rtol=1e-6)


def test_robertson_as_a_dae_with_noise():
    def f(x, u, p, z, w):
        return robertson([*x, *z], u, {"k": 0.04 + w[0]})[:2]

    model = radau(f, 2, algebraic=lambda x, u, p, z: x.sum() + z - 1, z0=0, noises=1)
    result = evaluate(model, [1, 0], W=[0.01])
    whole = evaluate(ROBERTSON, [1, 0, 0, 0.05], estimated=("k",))
    np.testing.assert_allclose(result.value[0], whole.value[0, :2], rtol=1e-6)
    np.testing.assert_allclose(result.noise_jacobian[0, :, 0], whole.jacobian[0, :2, 3], rtol=1e-5)


def test_z0_picks_the_branch_and_no_solution_is_nan():
    def h(x, u, p, z):
        return z

    for z0 in (3.0, -0.01):
        model = radau(h, 1, h, algebraic=lambda x, u, p, z: z**2 - x, z0=z0)
        value = evaluate(model, [[4.0], [-1.0]], function=model._output).value[:, 0]
        assert value[0] == pytest.approx(2 * np.sign(z0), rel=1e-14) and np.isnan(value[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z0": None}, "algebraic and z0 go together"),
        ({"algebraic": None}, "algebraic and z0 go together"),
        ({"method": "rk4"}, "needs method='radau'"),
        ({"z0": [0, 0, 0]}, "algebraic returns 1 value, but it must return 3"),
        ({"z0": np.nan}, "z0 holds NaN"),
        ({"algebraic": lambda x, u, p, z: x - 1}, "index is above 1"),
    ],
)
def test_a_badly_posed_dae_is_refused(options, message):
    good = {"algebraic": lambda x, u, p, z: z[0] - x, "z0": 0, "method": "radau"}
    with pytest.raises(ValueError, match=message):
        Model.continuous(first, first, states=1, dt=1, **{**good, **options})
