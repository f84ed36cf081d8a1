"""Other libraries' models, against those libraries' own simulations."""

import pickle

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm
from stage_calls import evaluate, rk4

from fastmhe._model import Model

U = np.random.default_rng(0).normal(size=(12, 2))
MATRICES = ([[0, 1], [-4, -0.5]], [[0, 1], [2, 0]], [[1, 0.5]], [[0.1, 0]])


@pytest.fixture
def control():
    return pytest.importorskip("control")


@pytest.fixture
def casadi():
    return pytest.importorskip("casadi")


@pytest.mark.parametrize(("nx", "nu", "speed"), [(1, 0, 1), (3, 2, 1e4), (11, 1, 1), (2, 1, 0)])
def test_exact_discretisation_for_each_stages_dt(nx, nu, speed):
    rng = np.random.default_rng(nx)
    A, B = speed * (rng.normal(size=(nx, nx)) - 3 * np.eye(nx)), rng.normal(size=(nx, nu))
    model = Model.from_scipy(signal.lti(A, B, np.eye(nx), np.zeros((nx, nu))), dt=0.1)
    dt = [0.0, 0.1, 0.1, 2.5, 1e-7, 0.1]
    X, inputs = rng.normal(size=(6, nx)), rng.normal(size=(6, nu))
    result = evaluate(pickle.loads(pickle.dumps(model)), X, inputs, dt=dt)
    assert model._continuous and result.compiled.affine
    for k in range(6):
        exact = expm(dt[k] * np.pad(np.hstack([A, B]), ((0, nu), (0, 0))))[:nx]
        np.testing.assert_allclose(result.value[k], exact @ np.r_[X[k], inputs[k]], 1e-11, 1e-13)
        np.testing.assert_allclose(result.jacobian[k], exact[:, :nx], 1e-11, 1e-13)


@pytest.mark.parametrize(
    "definition", [MATRICES, ([1, 2], [1, 0.4, 0.3]), ([-0.5], [-0.2, -0.1 + 0.3j, -0.1 - 0.3j], 2)]
)
def test_scipy_systems(definition):
    continuous, discrete = signal.lti(*definition), signal.dlti(*definition, dt=0.2)
    inputs = U[:, : continuous.to_ss().B.shape[1]]
    _, Y = Model.from_scipy(continuous, dt=0.2).simulate(0, inputs)
    expected = signal.lsim(continuous, inputs, 0.2 * np.arange(12), interp=False)[1]
    np.testing.assert_allclose(Y[:, 0], expected, atol=1e-12)
    model = Model.from_scipy(discrete)
    assert model.dt == 0.2 and not model._continuous
    np.testing.assert_allclose(
        model.simulate(0, inputs)[1], signal.dlsim(discrete, inputs)[1], 1e-12
    )


def test_control_linear_systems_keep_their_names(control):
    system = control.ss(*MATRICES, states=["p", "v"], inputs=["a", "b"], outputs=["gap"])
    sampled = control.c2d(system, 0.2)
    expected = control.forced_response(sampled, U=U.T, X0=[1, 2]).outputs.T
    for model in (Model.from_control(system, dt=0.2), Model.from_control(sampled)):
        assert (model.states, model.inputs, model.outputs) == (("p", "v"), ("a", "b"), ("gap",))
        assert model.dt == 0.2 and model._named_outputs
        np.testing.assert_allclose(model.simulate([1, 2], U)[1], expected, atol=1e-12)


def test_control_transfer_function(control):
    system = control.tf([1, 2], [1, 0.4, 0.3], True, inputs="valve")
    model = Model.from_control(system)
    assert model.dt is None and model.inputs == ("valve",) and not model._named_outputs
    expected = control.forced_response(system, U=U[:, 0]).outputs
    np.testing.assert_allclose(model.simulate(0, U[:, 0])[1][:, 0], expected, atol=1e-12)


def swing(t, x, u, params):
    dx = np.zeros(2)
    dx[:] = x[1], params["table"][1] * u[0] - params.get("g", 1) * np.sin(x[0])
    return dx * params.get("absent", 0.5)


@pytest.mark.parametrize("trace", [True, False])
def test_control_nonlinear_systems(control, trace):
    options = {"states": ["angle", "rate"], "inputs": 1, "params": {"g": 3, "table": [1, 2]}}
    discrete = control.nlsys(swing, lambda t, x, u, params: x[0] ** 2, outputs=1, dt=1, **options)
    expected = control.input_output_response(discrete, np.arange(12), U[:, 0], [1, 0]).outputs
    model = Model.from_control(discrete, trace=trace)
    assert model.params == {"g": 3} and model.states == ("angle", "rate")
    np.testing.assert_allclose(model.simulate([1, 0], U[:, 0])[1][:, 0], expected, atol=1e-12)

    continuous = control.nlsys(swing, None, **options)
    times, tight = 0.1 * np.arange(12), {"rtol": 1e-11, "atol": 1e-12}
    response = control.input_output_response(continuous, times, 1, [1, 0], solve_ivp_kwargs=tight)
    model = Model.from_control(continuous, dt=0.1, substeps=4, trace=trace)
    np.testing.assert_allclose(
        model.simulate([1, 0], np.ones(12))[1], response.outputs.T, atol=1e-7
    )


def test_control_interconnection(control):
    lag = control.nlsys(lambda t, x, u, p: np.tanh(u - x), states=1, inputs=1, outputs=1, dt=1)
    system = control.series(lag, control.ss(0.5, 1, 1, 0, 1))
    with pytest.raises(ValueError, match="trace=False"):
        Model.from_control(system)
    expected = control.input_output_response(system, np.arange(12), U[:, 0]).outputs
    found = Model.from_control(system, trace=False).simulate(0, U[:, 0])[1]
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-12)


def test_systems_that_cannot_be_read(control):
    clock = control.nlsys(lambda t, x, u, p: np.sin(t) - x, states=1, inputs=0)
    for call, message in [
        (lambda: Model.from_control(control.ss(*MATRICES)), "continuous time, so give dt"),
        (lambda: Model.from_control(control.ss(*MATRICES, 0.1), dt=0.2), "discrete with dt = 0.1"),
        (lambda: Model.from_control(control.tf(2, 1), dt=1), "no states"),
        (lambda: Model.from_control(control.tf([1, 0], 1), dt=1), "no state-space form"),
        (lambda: Model.from_control(clock, dt=1), "reads the time t"),
        (lambda: Model.from_control(MATRICES), "sys must be a StateSpace"),
        (lambda: Model.from_scipy(MATRICES), "scipy.signal.lti"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(("kind", "trace"), [("SX", True), ("MX", True), ("MX", False)])
def test_casadi_functions(casadi, kind, trace):
    x, u, p = (getattr(casadi, kind).sym(name, 2) for name in "xup")
    rate = casadi.vertcat(x[1], -p[0] * casadi.sin(x[0])) + casadi.DM([[1, 2], [0, 3]]) @ u * p[1]
    a, b = x[0], x[1]
    terms = [a**b, 1 / b, 2 * a, a**2.5, casadi.erf(a), casadi.atan2(a, b), casadi.fmin(a, b)]
    terms += [
        casadi.if_else(casadi.logic_and(a < b, b > 1), a * a, casadi.log(b)),
        (a > 0) + (b > 0),
    ]
    terms += [casadi.norm_2(x), casadi.remainder(7 * a, b), casadi.sign(a - 1), type(x)(1, 1)]
    outputs = casadi.vertcat(*terms)
    f, h = casadi.Function("f", [x, u, p], [rate]), casadi.Function("h", [x], [outputs])
    model = Model.from_casadi(f, h, dt=0.1, params={"g": 3, "k": 0.5}, trace=trace)
    model = pickle.loads(pickle.dumps(model))
    assert (model.nx, model.nu, model.ny) == (2, 2, len(terms))
    for point in np.array([[0.6, 1.7], [1.4, 0.3]]):
        expected = rk4(lambda x: f(x, U[0], [3, 0.5]).full().ravel(), point, 0.1)
        np.testing.assert_allclose(evaluate(model, point, U[0]).value[0], expected, rtol=1e-13)
        result = evaluate(model, point, U[0], function=model._output)
        slopes = casadi.Function("slopes", [x], [casadi.jacobian(outputs, x)])(point).full()
        np.testing.assert_allclose(result.value[0], h(point).full().ravel(), rtol=1e-13)
        np.testing.assert_allclose(result.jacobian[0], slopes, atol=1e-13 if trace else 1e-8)


def test_casadi_arguments(casadi):
    x, k = casadi.MX.sym("x"), casadi.MX.sym("k")
    f, h = casadi.Function("f", [x, k], [k * x]), casadi.Function("h", [x], [x])
    assert Model.from_casadi(f, h).simulate(1, [3, 3])[0].tolist() == [[1], [3]]
    named = Model.from_casadi(f, h, params={"k": 2}, dt=5, continuous=False)
    assert named.dt == 5 and named.simulate(1, steps=2)[0].tolist() == [[1], [2]]
    table = casadi.interpolant("table", "linear", [[0, 1, 2]], [0, 3, 4])
    lookup = casadi.Function("lookup", [x], [table(x)])
    for trace in (True, False):
        assert Model.from_casadi(h, lookup, trace=trace).simulate(1.5, steps=1)[1] == 3.5
    for call, message in [
        (lambda: Model.from_casadi(x, h), "f must be a casadi.Function"),
        (lambda: Model.from_casadi(f, h, states=2), "f takes x of length 1, but states has 2"),
        (lambda: Model.from_casadi(f, h, method="radau"), "for continuous nonlinear systems"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    "names",
    ["x0 p u", "p u x", "t x z p u", "u x t p", "X P U", "params state control", "xk p u_k"],
)
def test_casadi_arguments_go_by_name(casadi, names, trace):
    symbols = {name: casadi.SX.sym(name) for name in names.split()}
    x, u, p = (
        next(s for name, s in symbols.items() if name.lower()[0] in initials)
        for initials in ("xs", "uc", "p")
    )
    f = casadi.Function("f", list(symbols.values()), [p * x + u], list(symbols), ["next"])
    model = Model.from_casadi(f, casadi.Function("h", [x], [x]), params={"a": 0.9}, trace=trace)
    assert model.simulate([10.0], [2.0, 2.0])[0][1, 0] == 11


@pytest.mark.parametrize("trace", [True, False])
def test_a_casadi_integrator_and_its_equations(casadi, trace):
    x, u, p = (casadi.SX.sym(name) for name in "xup")
    equations = {"x": x, "p": p, "u": u, "ode": u - p * x**3, "quad": x}
    step = casadi.integrator("step", "rk", equations, 0, 0.1, {"simplify": trace})
    h, expected = casadi.Function("h", [x], [x]), float(step(x0=1, p=0.5, u=2)["xf"])
    model = Model.from_casadi(step, h, params={"k": 0.5}, dt=0.1, trace=trace)
    assert model.simulate([1], [2, 2])[0][1, 0] == pytest.approx(expected, rel=1e-13)
    rate = casadi.integrator("step", "rk", equations).oracle()
    model = Model.from_casadi(rate, h, params={"k": 0.5}, dt=0.1, substeps=20, trace=trace)
    assert model.simulate([1], [2, 2])[0][1, 0] == pytest.approx(expected, rel=1e-13)
    with pytest.raises(ValueError, match="'ode', which is a rate, so give dt"):
        Model.from_casadi(rate, h, params={"k": 0.5}, trace=trace)


def test_casadi_names_that_contradict_their_places(casadi):
    a, b, c = (casadi.SX.sym(name) for name in "abc")

    def built(names, **options):
        taken = [a, b, c][: len(names.split())]
        f = casadi.Function("f", taken, [a + 10 * b + 100 * (taken[-1] > 2)], names.split(), ["f"])
        return Model.from_casadi(f, casadi.Function("h", [a], [a]), **options)

    for names in ("x p force", "t x u", "x u t", "x z u", "u level k", "t level"):
        with pytest.raises(ValueError, match="Name its arguments x, u and p"):
            built(names, params={"k": 3} if names.count(" ") == 2 else None)
    for names in ("level force k", "x t k", "x0 p k", "z u k", "x P k"):
        assert built(names, params={"k": 3}).simulate(1, [2, 2])[0][1, 0] == 121
    assert built("x0 p").simulate(1, [2, 2])[0][1, 0] == 21


@pytest.mark.parametrize("trace", [True, False])
def test_casadi_matrices_go_column_by_column(casadi, trace):
    x, p = casadi.MX.sym("x", 2, 2), casadi.MX.sym("p", casadi.Sparsity.upper(2))
    u = casadi.MX.sym("u", 1, 2)
    f = casadi.Function("f", [x, u, p], [p @ x + casadi.vertcat(u, u)])
    h = casadi.Function("h", [x], [x[0, :]])
    model = Model.from_casadi(f, h, params={"a": 1, "b": 0, "c": 2, "d": 3}, trace=trace)
    X, Y = model.simulate([1, 2, 3, 4], [[10, 20]] * 2)
    assert X[1].tolist() == [15, 16, 31, 32] and Y[0].tolist() == [1, 3]
    model = Model.from_casadi(f, h, params={"P": [[1, 2], [0, 3]]}, trace=trace)
    assert model.simulate([1, 2, 3, 4], [[10, 20]] * 2)[0].tolist() == X.tolist()


def test_control_without_a_time_base(control):
    for system in (control.ss(*MATRICES, None), control.tf(1, [1, 0.5], None)):
        for dt in (None, 0.1):
            with pytest.raises(ValueError, match="dt=None.*dt=0 for continuous"):
                Model.from_control(system, dt=dt)
    system = control.nlsys(lambda t, x, u, p: u - x**3, states=1, inputs=1, dt=None)
    tight = {"rtol": 1e-11, "atol": 1e-12}
    expected = control.input_output_response(system, [0, 0.1], 2, 1, solve_ivp_kwargs=tight)
    found = Model.from_control(system, dt=0.1, substeps=10).simulate(1, [2, 2])[1]
    np.testing.assert_allclose(found[:, 0], expected.outputs, rtol=1e-8)


def cascade(t, x, u, params):
    levels = np.zeros(params["tanks"])
    for i in range(params["tanks"]):
        levels[i] = x[i - 1] ** params["power"] / params["area"]
    levels[params["fed"]] += u[0] if params["mode"] == 1 else -u[0]
    return levels + np.linalg.matrix_power(np.diag(x), params["order"])[0, 0] * (
        params["flags"] & 2
    )


@pytest.mark.parametrize("trace", [True, False])
def test_control_integer_parameters(control, trace):
    params = {
        "tanks": 3,
        "power": 3,
        "area": 4,
        "fed": np.int64(1),
        "mode": 1,
        "order": 2,
        "flags": 5,
    }
    system = control.nlsys(cascade, states=3, inputs=1, dt=1, params=params)
    expected = control.input_output_response(system, np.arange(4), U[:4, 0], [-1, 0.5, 1]).outputs
    model = Model.from_control(system, trace=trace)
    assert model.params == ({"power": 3, "area": 4} if trace else params)
    np.testing.assert_allclose(model.simulate([-1, 0.5, 1], U[:4, 0])[1], expected.T, rtol=1e-13)
    result = evaluate(model, [-1, 0.5, 1, 4], [0], estimated=("area",))
    np.testing.assert_allclose(result.jacobian[0, 1], [3 / 4, 0, 0, 1 / 16], atol=1e-8)
