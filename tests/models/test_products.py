"""Dense products: values against NumPy, and derivatives against the complex step."""

import numpy as np
import pytest
from stage_calls import complex_step, evaluate, rk4

import fastmhe as fm
from fastmhe._model import compiler

RNG = np.random.default_rng(0)
FIRST, HIDDEN, LAST = (RNG.normal(size=shape) / 3 for shape in ((21, 5), (19, 21), (4, 19)))
SQUARE = RNG.normal(size=(13, 13)) / 3
GAPPY = SQUARE * (RNG.uniform(size=(13, 13)) < 0.9) * (np.arange(13) != 4)
GAPPY[7] = 0


def network(x, u, p):
    return LAST @ np.tanh(HIDDEN @ np.tanh(FIRST @ np.r_[x, u]) + 0.1) - x


def products(model):
    function = model._output
    return sum(operation == "product" for operation, _, _ in function.expression.nodes)


def measured(h, states=13):
    return fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: np.ravel(h(x)), states=states)


FORMS = {
    "matrix @ vector": lambda x: SQUARE @ np.sin(x),
    "vector @ matrix": lambda x: np.sin(x) @ SQUARE[:, :9],
    "dot": lambda x: SQUARE.dot(x * x) + np.dot(SQUARE.T, x),
    "einsum": lambda x: np.einsum("ij,j->i", SQUARE, x) * np.einsum("k,km", x, SQUARE),
    "column": lambda x: SQUARE @ np.sin(x)[:, None],
    "two columns": lambda x: SQUARE @ np.stack([x, x**2], axis=1),
    "two rows": lambda x: np.stack([x, np.ones(13)]) @ SQUARE,
    "integers": lambda x: (9 * SQUARE + 0.5).astype(int) @ np.exp(x),
    "zero rows and columns": lambda x: GAPPY @ np.sin(x),
    "constants in the vector": lambda x: SQUARE @ np.r_[x[:10], 0, 1, 2],
    "traced matrix": lambda x: np.cos(SQUARE * x[0]) @ SQUARE[0],
    "both traced": lambda x: (SQUARE + np.diag(x**2)) @ np.sin(x),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_way_of_writing_a_product(name):
    h, X = FORMS[name], RNG.normal(size=(9, 13))
    model = measured(h)
    result = evaluate(model, X, function=model._output)
    assert products(model)
    np.testing.assert_allclose(result.value, [np.ravel(h(x)) for x in X], rtol=1e-12, atol=1e-13)
    slopes = [complex_step(h, x) for x in X]
    np.testing.assert_allclose(result.jacobian, slopes, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(("substeps", "width"), [(0, 2), (2, 8)])
def test_a_network_in_each_form_of_code(form, substeps, width, monkeypatch):
    monkeypatch.setattr(compiler, "simd_width", lambda: width)
    options = {"states": 4, "inputs": 1, "dt": 0.2}
    if substeps:
        model = fm.Model.continuous(network, network, substeps=substeps, **options)
    else:
        model = fm.Model.discrete(network, network, **options)
    X = RNG.normal(size=(11, 4))
    X[3], X[5] = np.nan, 0
    result = evaluate(model, X, [0.5])

    def advance(x):
        def f(x):
            return network(x, [0.5], None)

        return rk4(f, x, 0.2, substeps) if substeps else f(x)

    np.testing.assert_allclose(result.value, [advance(x) for x in X], atol=1e-14)
    for k in (0, 2, 5, 10):
        np.testing.assert_allclose(result.jacobian[k], complex_step(advance, X[k]), atol=1e-14)


def test_a_sparse_matrix_keeps_its_structure():
    assert not products(measured(lambda x: np.diff(np.eye(200), 2).T @ np.sin(x), 200))
    matrix = np.vstack([SQUARE, np.eye(13)[2]])
    model = measured(lambda x: matrix @ x)
    assert products(model) and model._output.affine
    assert model._output.sole_unknowns(()) == [-1] * 13 + [2]


def test_nan_goes_where_numpy_sends_it_but_for_constant_zeros():
    model = measured(lambda x: np.r_[GAPPY @ np.sqrt(x), np.sqrt(SQUARE**2 + x[4]) @ (x - 1)])
    x = np.where(np.arange(13) == 4, -9.0, 1.0)
    values = evaluate(model, [x], function=model._output).value[0]
    np.testing.assert_allclose(values, np.r_[GAPPY.sum(axis=1), [np.nan] * 13], atol=1e-14)


def test_single_precision_in_a_product_is_not_taken_for_noise():
    weights = RNG.normal(size=(400, 13)).astype(np.float32)
    assert products(measured(lambda x: weights @ x.astype(np.float32)))


def test_a_wide_network_takes_operations_in_proportion_to_its_width():
    W = RNG.normal(size=(400, 400)) / 20
    model = measured(lambda x: W[0] @ np.tanh(W @ np.tanh(W[:, :3] @ x)), 3)
    assert len(model._output.expression.nodes) < 8 * 400
