"""NumPy code as people write it: values against NumPy, derivatives against differences."""

import contextlib
import dataclasses
import functools
import gc
import math
import types

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy import array, zeros
from stage_calls import differences, evaluate

from fastmhe._model import Model

A = np.array([[2.0, -1.0, 0.0], [0.5, 3.0, 1.0], [0.0, 0.25, -2.0]])
BUFFER = np.zeros(3)
GRID, TABLE = [-1.0, -0.2, 0.3, 1.1], [2.0, -1.0, 0.5, 4.0]


def assigned(x, u, p):
    dx = np.zeros(3)
    dx[0] = x[1] * p["k"]
    dx[1:] = np.sin(x[:2])
    dx[2] += u[0]
    dx *= 2
    dx += x
    return dx


def assigned_to_every_kind_of_array(x, u, p):
    like, empty, matrix, copied = np.zeros_like(x), np.empty(3), np.eye(3), A.copy()
    like[0] = x[0] ** 2
    empty[:] = x
    matrix[0, 1] = copied[2, 0] = x[2]
    listed, imported = array([0.0, 1.0]), zeros((2, 1))
    listed[0] = imported[1, 0] = x[1]
    total = A @ np.ones(3)
    total += np.sin(like)
    return np.concatenate([total, matrix @ empty, copied @ x, listed, imported.ravel()])


def fills_a_global(x, u, p):
    BUFFER[:] = x * x
    return BUFFER.copy()


def imports_inside(x, u, p):
    import numpy

    out = numpy.ones(2)
    out[1] = x[0]
    return out


def changes_its_argument(x, u, p):
    x = x.copy()
    x[x < 0] = 0
    x[0] -= u[1]
    return x


def solves_a_constant_system(x, u, p):
    out = np.zeros(3)
    out[:] = scipy.linalg.expm(np.array([[0.0, 1, 0], [0, 0, 1], [-1, -2, -3]])) @ x
    return out + np.linalg.inv(np.diag([1.0, 2, 3])) @ np.linalg.solve(A, x)


@dataclasses.dataclass
class Base:
    gain: float = 3.0

    def force(self, x):
        out = np.zeros(2)
        out[0] = self.gain * x[0]
        return out


class Plant(Base):
    def __call__(self, x, u, p):
        return super().force(x) + self.force(x[1:])


helpers = types.ModuleType("helpers")
helpers.assigned = assigned
PIECES = {"all": [assigned]}


def mass(x):
    return np.array([[x[0], 1, np.cos(x[1])], [x[1], x[2], 0.5], [0.3, x[0] * x[2], 2]])


CASES = {
    "assigned": assigned,
    "array kinds": assigned_to_every_kind_of_array,
    "global buffer": fills_a_global,
    "inner import": imports_inside,
    "mask assignment": changes_its_argument,
    "constant algebra": solves_a_constant_system,
    "callable object": Plant(),
    "bound method": Plant().__call__,
    "partial": functools.partial(lambda g, x, u, p: g(x, u, p), assigned),
    "other module": lambda x, u, p: helpers.assigned(x, u, p),
    "table of functions": lambda x, u, p: PIECES["all"][0](x, u, p),
    "piecewise": lambda x, u, p: np.piecewise(x, [x < 0, x < -1], [np.sin, 2, lambda t: t * t]),
    "statistics": lambda x, u, p: [np.median(x), np.count_nonzero(x > 0), *np.linspace(*x[:2], 3)],
    "scipy algebra": lambda x, u, p: scipy.linalg.solve(A, x) * scipy.linalg.norm(x),
    "scalar": lambda x, u, p: x[0] * u[1],
    "column": lambda x, u, p: A @ x.reshape(-1, 1) + u[0] * x[:, None],
    "unpacking": lambda x, u, p: (lambda a, b, c: (b, a * c, 1, *p.values()))(*x),
    "products": lambda x, u, p: [x @ x, *np.dot(A, x), *(x @ A), *A.dot(x), x.dot(x), x.T @ A @ x],
    "einsum": lambda x, u, p: [*np.einsum("ij,j->i", A, x), np.inner(x, x), *np.kron(x, u)],
    "joins": lambda x, u, p: np.r_[x, 1.0, u[0], np.append(x, u[1]), np.hstack([x[0], u, 2])],
    "stacks": lambda x, u, p: (np.stack([x, x**2]) + np.vstack([x[::-1], np.ones(3)])).ravel(),
    "dtype": lambda x, u, p: np.array([x[0], 2], dtype=float) * np.asarray(x, float)[1:],
    "astype": lambda x, u, p: (x > 0).astype(float) + x.astype(np.float64) + np.full(3, x[0]),
    "mixed list": lambda x, u, p: np.exp(np.array([x[0], 0.5])) + np.maximum([x[1], 1], 0),
    "list reductions": lambda x, u, p: [np.max([x[0], x[1], 0]), np.sum([x[0], u[0]]), sum(x)],
    "reductions": lambda x, u, p: [x.sum(), x.prod(), x.mean(), x.max(), np.min(x), np.var(x)],
    "more reductions": lambda x, u, p: [np.std(x), np.ptp(x), np.trace(mass(x)), np.average(x)],
    "axes": lambda x, u, p: mass(x).sum(axis=0) + mass(x).max(1) + np.mean(mass(x), axis=-1),
    "running": lambda x, u, p: np.concatenate([np.cumsum(x), x.cumprod(), np.diff(x, prepend=0)]),
    "cross": lambda x, u, p: np.cross(x, [1, u[0], 3]) + np.cross(A[0], x) + np.outer(x, x)[1],
    "cross of rows": lambda x, u, p: np.cross(mass(x), x).ravel(),
    "polyval": lambda x, u, p: [np.polyval([1, -2, p["k"]], x[0]), *np.polyval(A[1], x)],
    "moves": lambda x, u, p: np.roll(x, 1) * np.flip(x) + np.diag(x) @ np.tile(x[:1], 3),
    "indexing": lambda x, u, p: x[[2, 0]] + x[np.array([True, False, True])] + np.sort(x)[1:],
    "powers": lambda x, u, p: [x[0] ** 3, x[1] ** -2, 2 ** x[2], abs(x[0]) ** x[1], *x**2.0],
    "roots": lambda x, u, p: np.abs(x) ** 0.5 + abs(x) ** 1.7 + np.power(abs(x), p["k"]),
    "two arguments": lambda x, u, p: np.arctan2(x, x[::-1] + 0.1) + np.hypot(x, u[0]),
    "remainders": lambda x, u, p: x % 0.3 + np.mod(5, x) + np.fmod(x, -0.4) + x // 0.25,
    "logic": lambda x, u, p: np.where((x > 0) & ~(x >= 0.8) | (x < -0.9), x**2, -x),
    "truth sums": lambda x, u, p: [(x[0] > 0) + (x[1] > 0), np.sum(x > 0), (x[0] > 0) * x[1]],
    "any": lambda x, u, p: [np.where(np.any(x > 0.5), x[0], 1), np.where((x > -1).all(), 2, x[1])],
    "select": lambda x, u, p: np.select([x < -0.5, x < 0.5], [x * x, np.sin(x)], default=3),
    "clip": lambda x, u, p: np.clip(x, -0.5, u[0] ** 2) + x.clip(0) + np.clip(x[0], None, 0.2),
    "extremes": lambda x, u, p: np.minimum(x, x[::-1] / 2) + np.fmax(0.1, x) + np.heaviside(x, 0),
    "interp": lambda x, u, p: np.interp(x, GRID, TABLE) + np.interp(x[0], GRID, TABLE, -3, 7),
    "periodic interp": lambda x, u, p: np.interp(3 * x, GRID, [*x, 1], period=2.5),
    "norms": lambda x, u, p: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)],
    "matrix norm": lambda x, u, p: np.linalg.norm(mass(x)) + np.linalg.norm(mass(x), axis=0),
    "solve": lambda x, u, p: np.linalg.solve(mass(x), [1, u[0], x[0]]),
    "inverse": lambda x, u, p: np.linalg.inv(mass(x)).ravel(),
    "det": lambda x, u, p: [np.linalg.det(mass(x)), np.linalg.det(np.kron(np.eye(2), mass(x)))],
    "cholesky": lambda x, u, p: np.linalg.cholesky(np.outer(x, x) + np.eye(3)).ravel(),
    "matrix power": lambda x, u, p: np.linalg.matrix_power(mass(x), 3) @ x,
    "rounding": lambda x, u, p: np.round(x, 1) + x.round() + round(x[0], 2) + np.sinc(x),
    "special": lambda x, u, p: scipy.special.expit(x) + scipy.special.erf(x) + np.logaddexp(x, 0),
    "constants from math": lambda x, u, p: x * math.sin(1.0) * math.pi,
}
UNARY = [np.sin, np.cos, np.tan, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh, np.exp, np.exp2]
UNARY += [np.expm1, np.cbrt, np.square, np.reciprocal, np.sign, np.floor, np.ceil, np.trunc]
UNARY += [np.rint, np.fabs, np.negative, np.deg2rad, np.rad2deg]
ON_FRACTIONS = [np.arcsin, np.arccos, np.arctanh, np.sqrt, np.log, np.log2, np.log10, np.log1p]
CASES |= {f.__name__: lambda x, u, p, f=f: f(x) for f in UNARY}
CASES |= {f.__name__: lambda x, u, p, f=f: f(0.5 + x / 4) for f in ON_FRACTIONS}
CASES["arccosh"] = lambda x, u, p: np.arccosh(3 + x)


def output_model(h, states=3, **options):
    return Model.discrete(lambda x, u, p: x, h, states=states, **options)


def output(h, X):
    model = output_model(h, np.shape(X)[-1])
    return evaluate(model, X, function=model._output)


@pytest.mark.parametrize("name", CASES)
def test_numpy_code_gives_numpy_values_and_true_derivatives(name):
    h, p = CASES[name], {"k": 0.7}
    model = output_model(h, inputs=2, params=p)
    X, U = np.split(np.random.default_rng(1).uniform(-1.5, 1.5, (11, 5)), [3], axis=1)
    result = evaluate(model, X, U, function=model._output)
    for x, u, value, jacobian in zip(X, U, result.value, result.jacobian, strict=True):
        np.testing.assert_allclose(value, np.ravel(h(x, u, p)), rtol=1e-12, atol=1e-13)
        expected = differences(lambda x, u=u: np.array(h(x, u, p), float), x, 1e-6)
        np.testing.assert_allclose(jacobian, expected, rtol=1e-6, atol=1e-7)


def test_tracing_leaves_numpy_and_the_users_arrays_alone():
    output_model(fills_a_global)
    assert type(BUFFER) is np.ndarray and BUFFER.dtype == float
    assert np.zeros is zeros and isinstance(np, types.ModuleType)


def test_a_view_of_a_new_array_writes_through():
    def h(x, u, p):
        out = np.zeros(4)
        np.reshape(out, (2, 2))[1] = x
        return out

    assert output(h, [2.0, 3.0]).value.tolist() == [[0, 0, 2, 3]]


def test_noise_inside_a_function_is_refused_not_frozen():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="without random numbers"):
        output_model(lambda x, u, p: x + 0.01 * rng.normal(size=3))


def test_a_numba_function_is_traced_through_its_source():
    numba = pytest.importorskip("numba")
    helper = numba.njit(lambda x: np.sin(x) * 2)
    assert output(lambda x, u, p: helper(x), [0.5]).value == pytest.approx(2 * math.sin(0.5))


def test_an_input_vector_of_length_one_serves_as_a_number():
    def f(x, u, p):
        dx = np.zeros(2)
        dx[1] = u - x[0]
        return [x[1] + u, dx[1]]

    model = Model.discrete(f, f, states=2, inputs=1)
    assert evaluate(model, [1, 2], [10]).value.tolist() == [[12, 9]]


@pytest.mark.parametrize(
    ("h", "x"),
    [
        (lambda x, u, p: np.sqrt(np.maximum(x, 0)), [-1.0, 0.0]),
        (lambda x, u, p: np.sqrt(np.maximum(0, x)), [-1.0, 0.0]),
        (lambda x, u, p: np.clip(x, 0, 10) ** 0.3, [-1.0, 0.0]),
        (lambda x, u, p: np.where(x > 0, np.sqrt(x) * np.log(x), 0), [-1.0, 0.0]),
        (lambda x, u, p: np.linalg.norm(x) * x, [0.0, 0.0]),
        (lambda x, u, p: [np.linalg.norm(x), np.hypot(*x), np.arctan2(*x)], [0.0, 0.0]),
        (lambda x, u, p: [x[0] ** 2, x[1] ** 1.5, x[0] * abs(x[0])], [0.0, 0.0]),
    ],
)
def test_flat_places_have_the_derivative_zero(h, x):
    result = output(h, x)
    assert not result.value.any() and not result.jacobian.any()


def test_an_infinite_derivative_stays_in_its_own_entry():
    result = output(lambda x, u, p: [np.sqrt(x[0]) + x[1], x[1]], [0.0, 1.0])
    assert result.jacobian.tolist() == [[[np.inf, 1], [0, 1]]]


def test_nan_passes_through_limits():
    def h(x, u, p):
        return [*np.maximum(x, x[::-1]), np.minimum(0, x[0]), np.interp(x[0], GRID, TABLE)]

    assert np.isnan(output(h, [np.nan, 1.0]).value).all()


def test_solve_pivots_on_the_values_at_run_time():
    X = np.array([[0.0, 1, 1, 0], [1, 0, 0, 1], [1e-20, 1, 1, 1], [1, 1, 1e-20, 1]])
    result = output(lambda x, u, p: np.linalg.solve(x.reshape(2, 2), [1, 2]), X)
    np.testing.assert_allclose(result.value, [np.linalg.solve(x.reshape(2, 2), [1, 2]) for x in X])


def test_a_graph_may_be_deeper_than_the_recursion_limit():
    def h(x, u, p):
        for _ in range(1500):
            x = 0.999 * x + 0.001
        return x

    result = output(h, [3.0])
    assert result.value == pytest.approx(1 + 2 * 0.999**1500)
    assert result.jacobian == pytest.approx(0.999**1500)


@pytest.mark.parametrize(
    ("h", "advice"),
    [
        (lambda x, u, p: math.sin(x[0]), "Write np.sin"),
        (lambda x, u, p: math.atan2(x[0], 1), "Write np.arctan2"),
        (lambda x, u, p: float(x[0]), r"leave out float\(\)"),
        (lambda x, u, p: max(x[0], 0), r"np.maximum\(a, b\)"),
        (lambda x, u, p: x[0] if x[1] > 0 else 0, r"np.where\(condition, a, b\)"),
        (lambda x, u, p: x[0] > 0 and x[1] > 0, "&"),
        (lambda x, u, p: x[x > 0].sum(), "np.where"),
        (lambda x, u, p: scipy.special.j0(x), "j0 is not supported.*trace=False"),
        (lambda x, u, p: np.linalg.eigvalsh(np.diag(x)), "trace=False"),
        (lambda x, u, p: x * 1j, "real number"),
        (lambda x, u, p: "x", "real number"),
        (lambda x, u, p: None, "returned None"),
        (lambda x, u: x, r"called as h\(x, u, p\)"),
        (np.eye(3), "must be a function"),
    ],
)
def test_untraceable_code_gets_advice(h, advice):
    with pytest.raises(TypeError, match=f"^h .*{advice}"):
        output_model(h)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x, u, p: x[3], r"x of length 3 \(states\)"),
        (lambda x, u, p: u[0], r"u of length 0 \(inputs\)"),
        (lambda x, u, p: p["k2"], r"'k2', but params holds \['k'\]"),
        (lambda x, u, p: np.outer(x, x), r"shape \(3, 3\)"),
        (lambda x, u, p: [], "number of values"),
    ],
)
def test_mistakes_in_a_function_are_named(h, message):
    with pytest.raises(ValueError, match=message):
        output_model(h, params={"k": 1})


def test_an_error_shows_the_users_line():
    with pytest.raises(TypeError, match=r"test_tracing.py, line \d+: .*math.exp"):
        output_model(lambda x, u, p: math.exp(x[0]))


def endless(step):
    def h(x):
        while True:
            x = step(x)

    return h


def swallows_the_limit(x):
    with contextlib.suppress(Exception):
        endless(np.sin)(x)
    return x


@pytest.mark.parametrize(
    "h",
    [
        endless(np.sin),
        endless(lambda x: np.tanh(np.vander(np.linspace(0.5, 1, 400)) @ x)),
        swallows_the_limit,
        lambda x: np.outer(x[:99], x[:99]) @ np.outer(x[:99], 1 + x[:99]),
        lambda x: np.linalg.solve(np.ones((99, 99)) + np.diag(x[:99]), x[:99]),
        lambda x: np.sort(x),
        # Whole, this would take 200 GB.
        lambda x: x[:, None, None, None] + np.broadcast_to(np.sin(x), (400, 400, 400)),
    ],
)
def test_a_function_past_the_limit_is_refused(h, monkeypatch):
    monkeypatch.setattr("fastmhe._model.tracing.tracer.MAX_OPERATIONS", 20_000)
    with pytest.raises(ValueError, match="h is too large: .* 20,000 operations"):
        output_model(lambda x, u, p: h(x), states=400)
    assert gc.isenabled()


def test_repeats_and_zeros_do_not_count_towards_the_limit(monkeypatch):
    def h(x, u, p):
        return sum(np.eye(100) @ np.sin(x) * 0 for _ in range(20)) + np.sin(x) + 0

    monkeypatch.setattr("fastmhe._model.tracing.tracer.MAX_OPERATIONS", 100)
    assert output(h, np.ones(100)).value == pytest.approx(np.full((1, 100), math.sin(1)))


def test_a_running_sum_counts_truths():
    model = Model.discrete(lambda x, u, p: x, lambda x, u, p: np.cumsum(x > 1), states=3)
    assert model.simulate([2, 0, 2], steps=1)[1].tolist() == [[1, 1, 2]]
