"""Model's arguments, simulation, copies and mixtures."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal
from stage_calls import evaluate

from fastmhe._model import Model
from fastmhe._model.mixture import mixed_matrices, mixed_model


def decay(x, u, p):
    return -p["k"] * x


def total(x, u, p):
    return x.sum()


def build(**options):
    defaults = {"f": decay, "h": total, "states": 2, "dt": 0.1, "params": {"k": 2}}
    return Model.continuous(**{**defaults, **options})


def test_names_and_sizes():
    model = build(states=["a", "b"], inputs=1, G=[0, 1], angles=["y0"])
    assert (model.states, model.inputs, model.outputs) == (("a", "b"), ("u0",), ("y0",))
    assert (model.nx, model.nu, model.ny, model.nw, model._angles) == (2, 1, 1, 1, (0,))
    assert "['a', 'b']" in repr(model) and not model._named_outputs
    with pytest.raises(AttributeError):
        model.dt = 1
    with pytest.raises(TypeError):
        model.params["k"] = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 0}, "states is 0. It must be from 1 to 500"),
        ({"states": 10**10}, "states is 10000000000"),
        ({"states": "ab"}, "states must be a count or a list of names"),
        ({"states": ["a", "a"]}, "states holds 'a' twice"),
        ({"inputs": 1.5}, "inputs must be an integer"),
        ({"outputs": 2}, "h returns 1 value, but it must return 2, one per output"),
        ({"f": total}, "f returns 1 value, but it must return 2, one per state"),
        ({"params": [2]}, "params must map names to numbers"),
        ({"params": {"k": [1, [2]]}}, r"params\['k'\] is not a rectangular array"),
        ({"params": {"k": np.nan}}, r"params\['k'\] holds NaN"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": None}, "dt must hold real numbers"),
        ({"method": "euler"}, "method is 'euler'. Use 'rk4'"),
        ({"substeps": 0}, "substeps is 0"),
        ({"G": np.ones((3, 1))}, r"G has shape \(3, 1\). It must have 2 rows"),
        ({"noises": 1}, r"called as f\(x, u, p, w\)"),
        ({"noises": 1, "f": lambda x, u, p, w: x, "G": [1, 1]}, "G and noises"),
        ({"angles": [1]}, "An index in angles is 1"),
        ({"angles": ["yaw"]}, "angles holds 'yaw'"),
        ({"trace": "no"}, "trace must be True or False"),
        ({"f_jacobian": decay}, "f_jacobian is for models with trace=False"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(**options)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ((np.ones((2, 3)), None, [1, 0]), r"A has shape \(2, 3\)"),
        ((np.eye(2), [1, 2, 3], [1, 0]), r"B has shape \(3,\)"),
        ((np.eye(2), None, [[1], [0]]), r"C has shape \(2, 1\)"),
        ((np.eye(2), [0, 1], [1, 0], np.eye(2)), r"D has shape \(2, 2\)"),
        (([[np.inf]], None, 1), "A holds NaN or infinity"),
        ((np.eye(501), None, np.ones(501)), "The limit is 500"),
    ],
)
def test_bad_matrices_are_named(matrices, message):
    with pytest.raises(ValueError, match=message):
        Model.linear(*matrices)


@pytest.mark.parametrize(("nx", "nu", "ny"), [(1, 1, 1), (5, 2, 3), (30, 3, 21), (150, 1, 3)])
def test_linear_models_match_scipy(nx, nu, ny):
    rng = np.random.default_rng(nx)
    shapes = (nx, nx), (nx, nu), (ny, nx), (ny, nu), (10, nu), (nx,)
    A, B, C, D, U, x0 = (rng.normal(size=shape) / np.sqrt(nx) for shape in shapes)
    model = Model.linear(A, B, C, D)
    _, Y, X = signal.dlsim((A, B, C, D, 1), U, x0=x0)
    for found, expected in zip(model.simulate(x0, U), (X, Y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    for function, matrix in ((model._dynamics, A), (model._output, C)):
        result = evaluate(model, X, U, function=function)
        assert (result.jacobian == matrix).all()
        assert function.affine


def test_simulated_noise_has_the_given_covariances():
    Q, G = np.array([[4e-6, 2e-3], [2e-3, 1.0]]), np.array([[1, 0], [0, 2]])
    model = Model.linear(np.zeros((2, 2)), None, [0, 1], G=G)
    X, Y = model.simulate([0, 0], steps=10_000, Q=Q, R=0.25, rng=1)
    np.testing.assert_allclose(np.cov(X.T), G @ Q @ G.T, rtol=0.05)
    assert np.var(Y[:, 0] - X[:, 1]) == pytest.approx(0.25, rel=0.05)
    again = model.simulate([0, 0], steps=10_000, Q=Q, R=0.25, rng=np.random.default_rng(1))
    assert (again[1] == Y).all()


def test_simulation_passes_noise_as_an_argument():
    model = Model.discrete(lambda x, u, p, w: w**2, total, states=1, noises=1)
    X, _ = model.simulate(0, steps=10_000, Q=3, rng=0)
    assert X.min() >= 0 and X.mean() == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"U": None}, "U is missing"),
        ({"U": np.ones((2, 5))}, "looks transposed"),
        ({"U": [[1, np.nan]]}, "U holds NaN"),
        ({"steps": 3}, "steps is 3, but U has 5 rows"),
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"Q": -1}, "Q holds the variance -1"),
        ({"rng": "seed"}, "rng must be"),
    ],
)
def test_bad_simulation_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(inputs=2).simulate(**{"x0": [1, 2], "U": np.ones((5, 2)), **arguments})


def test_a_model_of_lambdas_moves_to_another_process():
    model = build(f=lambda x, u, p: -p["k"] * np.sin(x))
    script = """if True:
        import pickle, sys, numpy as np
        X, _ = pickle.load(sys.stdin.buffer).simulate([1, 2], steps=3)
        print(X.tolist(), {"numba", "scipy"} & set(sys.modules))"""
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(model))
    X, _ = copy.deepcopy(model).simulate([1, 2], steps=3)
    assert printed.decode().strip() == f"{X.tolist()} set()"


def test_a_mixture_weighs_its_models():
    models = [
        Model.linear([[0.9, 0.1], [0, 0.5]], [0, 1], [1, 2], dt=0.1),
        build(inputs=1),
        Model.from_scipy(signal.lti([1], [1, 2, 3]), dt=0.1),
    ]
    mixture = mixed_model(models)
    x, weights = [0.3, -0.7], [0.2, 0.5, 0.3]
    for name in ("_dynamics", "_output"):
        parts = [
            evaluate(model, x, [2], function=getattr(model, name)).value[0] for model in models
        ]
        options = {"function": getattr(mixture, name), "estimated": tuple(mixture.params)}
        result, size = evaluate(mixture, x + weights, [2], **options), len(parts[0])
        np.testing.assert_allclose(result.value[0, :size], weights @ np.array(parts), rtol=1e-13)
        np.testing.assert_allclose(result.jacobian[0, :size, 2:].T, parts, rtol=1e-13)
    A, B, C, D = mixed_matrices(mixture, x, [2], dict(zip(mixture.params, weights, strict=True)))
    X, Y = (
        sum(w * m.simulate(x, [2, 0])[i] for w, m in zip(weights, models, strict=True))
        for i in (0, 1)
    )
    np.testing.assert_allclose([*(A @ x + B @ [2]), *(C @ x + D @ [2])], [*X[1], *Y[0]], 1e-13)
    with pytest.raises(ValueError, match=r"models\[1\] cannot be mixed"):
        mixed_model([build(), build(method="radau")])
    with pytest.raises(ValueError, match="must all agree"):
        mixed_model([build(), build(states=3)])
