"""Random expressions, held against NumPy for values and CasADi for derivatives."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from stage_calls import evaluate

from fastmhe._model import Model

casadi = pytest.importorskip("casadi")


def choose(m, condition, a, b):
    return np.where(condition, a, b) if m is np else casadi.if_else(condition, a, b)


# Each keeps moderate arguments inside its domain. `m` is NumPy or CasADi.
OPERATIONS = {
    "add": lambda m, a, b: a + b,
    "subtract": lambda m, a, b: a - b,
    "multiply": lambda m, a, b: a * b,
    "negate": lambda m, a, b: -a,
    "divide": lambda m, a, b: a / (1.5 + b * b),
    "cube": lambda m, a, b: a**3,
    "inverse square": lambda m, a, b: (1 + a * a) ** -2,
    "power": lambda m, a, b: (1 + a * a) ** m.sin(b),
    "sin": lambda m, a, b: m.sin(a),
    "cos": lambda m, a, b: m.cos(a),
    "tanh": lambda m, a, b: m.tanh(a),
    "exp": lambda m, a, b: m.exp(-a * a),
    "log": lambda m, a, b: m.log(0.5 + a * a),
    "sqrt": lambda m, a, b: m.sqrt(0.5 + a * a),
    "arctan2": lambda m, a, b: m.arctan2(a, 1 + b * b),
    "abs": lambda m, a, b: m.fabs(a + 0.0123),
    "maximum": lambda m, a, b: m.fmax(a, b + 0.0123),
    "where": lambda m, a, b: choose(m, a > 0.0123, a * b, -b),
}
CONSTANTS = [0.0, 1.0, -1.0, 2.0, 0.3]
steps = st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 99), st.integers(0, 99))


def run(m, program, x):
    values = [*CONSTANTS, x[0], x[1], x[2]]
    for name, i, j in program:
        values.append(OPERATIONS[name](m, values[-1 - i % len(values)], values[j % len(values)]))
    return values


@given(st.lists(steps, min_size=1, max_size=25), st.integers(0, 2**32 - 1))
def test_random_expressions(program, seed):
    X = np.random.default_rng(seed).uniform(-1.5, 1.5, (5, 3))
    with np.errstate(all="ignore"):
        try:
            expected = np.array([run(np, program, x) for x in X], float)
        except OverflowError:
            expected = np.array(np.inf)
    assume(abs(expected).max() < 100)
    model = Model.discrete(lambda x, u, p: x, lambda x, u, p: run(np, program, x), states=3)
    result = evaluate(model, X, function=model._output)
    symbol = casadi.SX.sym("x", 3)
    outputs = casadi.vertcat(*run(casadi, program, symbol))
    jacobian = casadi.Function("jacobian", [symbol], [casadi.jacobian(outputs, symbol)])
    np.testing.assert_allclose(result.value, expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(result.jacobian, [jacobian(x).full() for x in X], 1e-8, 1e-9)
