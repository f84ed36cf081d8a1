"""Tables: values against the interpolator's own, derivatives against its differences."""

import collections
import dataclasses
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate as si
from stage_calls import differences, evaluate

import fastmhe as fm
from fastmhe._model import compiler

RNG = np.random.default_rng(0)
GRID, OTHER, SHORT = np.linspace(0, 1, 21) ** 1.5, np.linspace(0, 1, 7) ** 0.7, [0, 0.3, 0.8, 1]
CURVE, CURVES = np.cos(7 * GRID), RNG.normal(size=(2, 21, 3))
CLOSED = np.r_[CURVE[:-1], CURVE[0]]
SURFACE, BLOCK = RNG.normal(size=(21, 7)), RNG.normal(size=(21, 7, 4, 2))
COUNTS = RNG.integers(-9, 9, (22, 3))
INSIDE, AROUND = RNG.uniform(0, 1, (9, 3)), RNG.uniform(-0.4, 1.4, (14, 3))
KNOTS = np.column_stack([GRID, np.resize(OTHER, 21), np.resize(SHORT, 21)])
OPEN = {"bounds_error": False}


def model_of(h, states=3):
    return fm.Model.discrete(lambda x, u, p: x, lambda x, u, p: np.ravel(h(x)), states=states)


def output(h, X):
    model = model_of(h, X.shape[1])
    return evaluate(model, X, function=model._output)


def assert_matches(h, reference=None, X=None):
    """An error in `reference` counts as NaN. Slopes are compared between the knots."""
    reference = reference or h
    X = np.concatenate([INSIDE, AROUND, KNOTS]) if X is None else X
    result = output(h, X)
    for k, (x, value, jacobian) in enumerate(zip(X, result.value, result.jacobian, strict=True)):
        try:
            expected = np.ravel(reference(x)).astype(float)
        except (ValueError, IndexError):
            assert np.isnan(value).any()
            continue
        size = 1 + np.nan_to_num(abs(expected)).max()
        np.testing.assert_allclose(value, expected, rtol=1e-11, atol=1e-12 * size)
        if k < len(INSIDE) + len(AROUND):
            slopes, finite = differences(reference, x, 2e-5), np.isfinite(expected)
            np.testing.assert_allclose(
                jacobian[finite], slopes[finite], rtol=1e-6, atol=1e-7 * size
            )


def on_first(table, *arguments, **options):
    return lambda x: table(x[0], *arguments, **options)


def regular(values=SURFACE, axes=2, **options):
    table = si.RegularGridInterpolator((GRID, OTHER, SHORT)[:axes], values, **options)
    return lambda x: table(x[:axes])


SPLINE, B_SPLINE = si.CubicSpline(GRID, CURVE), si.make_interp_spline(GRID, CURVE, k=4)
BIVARIATE = si.RectBivariateSpline(GRID, OTHER, SURFACE, kx=3, ky=2)
PLANE = si.RegularGridInterpolator((GRID[::-1], OTHER), SURFACE, **OPEN, fill_value=None)
KINDS = ["linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", "cubic"]
SCIPY = {
    "CubicSpline": on_first(SPLINE),
    "of a vector": SPLINE,
    "second derivative": on_first(SPLINE, 2),
    "derivative past the degree": on_first(SPLINE, 4),
    "made inside": lambda x: si.CubicSpline(GRID, 2 * CURVE).antiderivative()(x[0]),
    "told not to extrapolate": on_first(SPLINE, extrapolate=False),
    "periodic": on_first(si.CubicSpline(GRID, CLOSED, bc_type="periodic")),
    "many curves": si.CubicSpline(GRID, CURVES, axis=1),
    "Pchip": on_first(si.PchipInterpolator(GRID, CURVE)),
    "Akima": on_first(si.Akima1DInterpolator(GRID, CURVE)),
    "repeated breaks": on_first(si.PPoly.from_spline(B_SPLINE)),
    "BSpline": on_first(B_SPLINE),
    "BSpline's slope": on_first(B_SPLINE, nu=1, extrapolate=False),
    "periodic BSpline": on_first(si.make_interp_spline(GRID, CLOSED, bc_type="periodic")),
    "many BSplines": si.make_interp_spline(GRID, CURVES, k=2, axis=1),
    "interp1d that raises": on_first(si.interp1d(GRID, CURVE)),
    "interp1d of many": si.interp1d(GRID, CURVES, axis=1, **OPEN, fill_value=([1, 2, 3], 4)),
    "interp1d of many cubics": si.interp1d(GRID, CURVES, "cubic", axis=1, **OPEN),
    "interp1d that sorts": on_first(si.interp1d([1, 0, 2], [5, 3, 4], **OPEN, fill_value=7)),
    **{
        f"interp1d {kind}": on_first(si.interp1d(GRID, CURVE, kind, fill_value="extrapolate"))
        for kind in KINDS
    },
    **{f"ext={e}": on_first(si.UnivariateSpline(GRID, CURVE, s=0.01, ext=e)) for e in range(4)},
    "splev": lambda x: si.splev(x[:2], si.splrep(GRID, CURVE), der=1),
    "grid that raises": regular(),
    "grid with a fill": regular(**OPEN, fill_value=-3),
    "grid of one axis": regular(CURVE, 1, **OPEN),
    "grid of three axes": regular(BLOCK, 3, **OPEN, fill_value=None),
    "grid with holes": regular(np.where(SURFACE > 1.5, np.nan, SURFACE), **OPEN),
    "grid of integers": regular(COUNTS[1:], 1),
    **{
        f"grid {method}": regular(method=method, **OPEN, fill_value=None)
        for method in ("nearest", "slinear", "cubic")
    },
    "descending grid": lambda x: PLANE((x[0], x[1:])),
    "rows of points": lambda x: PLANE([[x[0], 0.5], [x[2], x[1]]], method="nearest"),
    "interpn": lambda x: si.interpn((GRID, OTHER), SURFACE, [x[0], x[1]]),
    "ev": lambda x, ev=BIVARIATE.ev: ev(x[0], x[1:]),
    "bivariate": lambda x: BIVARIATE(x[0], [0.2, 0.6]),
    "bivariate slope": lambda x: BIVARIATE(*x[:2].clip(1e-3, 0.999), dx=1, grid=False),
}
# Each is built from values that depend on x.
FITTED = {
    "np.interp": lambda x: np.interp(x[0], GRID, CURVE * x[1] + x[2] ** 2),
    "moving knots": lambda x: np.interp(x[0], GRID * (2 + x[1]) + 1e-3, CURVE),
    "CubicSpline": lambda x: si.CubicSpline(GRID, CURVE * x[1], bc_type=((1, 2), (2, 1)))(x[0]),
    "BSpline": lambda x: si.BSpline(B_SPLINE.t, np.sin(CURVE * x[1]), 4)(x[0]),
    "make_interp_spline": lambda x: si.make_interp_spline(SHORT, [*x, 1], k=2)(x[0]),
    "interp1d": lambda x: si.interp1d(GRID, CURVE * x[1], "next", fill_value="extrapolate")(x[0]),
    "grid": lambda x: si.RegularGridInterpolator((GRID, OTHER), SURFACE * x[2], **OPEN)(x[:2]),
    "bivariate": lambda x: si.RectBivariateSpline(SHORT, SHORT, np.outer(*[[*x, 1]] * 2))(*x[:2]),
}


def by_hand(x):
    i = np.clip(np.searchsorted(GRID, x[0], side="right") - 1, 0, len(GRID) - 2)
    return CURVE[i] + (CURVE[i + 1] - CURVE[i]) * (x[0] - GRID[i]) / (GRID[i + 1] - GRID[i])


INDEXED = {
    "by hand": by_hand,
    "integers": lambda x: COUNTS[GRID.searchsorted(x[0])] & 3,
    "integers made inside": lambda x: np.array([3, 2, 1])[np.arange(2).searchsorted(x)] * x,
    "past the end": lambda x: CURVE[np.searchsorted(GRID, x[0])],
    "from the end": lambda x: CURVE[np.searchsorted(GRID, x) - 1],
    "two axes": lambda x: SURFACE[np.searchsorted(GRID[1:], x[0]), np.digitize(x[1:], SHORT)],
    "after an ellipsis": lambda x: BLOCK[3, None, ..., np.digitize(x, [0.7, 0.2]), ::-1],
    "beside a list": lambda x: BLOCK[[1, 2, 3], 1:3, np.digitize(x, SHORT[1:], right=True), 0],
    "a state": lambda x: (x**2)[np.searchsorted([0.3, 0.6], x[0])],
    "truncated": lambda x: CURVE[(10 * x[0] + 1e-3).astype(int)],
    "take": lambda x: np.take(COUNTS, np.searchsorted(GRID, x), axis=1, mode="wrap"),
    "take as a method": lambda x: CURVE.take(np.searchsorted(GRID, x), mode="clip"),
}


@pytest.mark.parametrize("name", SCIPY)
def test_scipys_interpolators(name):
    assert_matches(SCIPY[name])


@pytest.mark.parametrize("name", FITTED)
def test_tables_of_traced_values(name):
    assert_matches(FITTED[name])


@pytest.mark.parametrize("name", INDEXED)
def test_searching_and_indexing(name):
    assert_matches(INDEXED[name])


@pytest.mark.parametrize("width", [2, 4])
def test_narrower_vectors(width, monkeypatch):
    monkeypatch.setattr(compiler, "simd_width", lambda: width)
    assert_matches(FITTED["np.interp"])


EDGES = st.floats(allow_nan=False) | st.floats(-3, 3) | st.sampled_from([0.0, 0.1, 1.0])


@given(st.lists(EDGES, max_size=40))
def test_the_search_is_exact_on_any_sorted_grid(edges):
    edges = np.sort(edges)
    with np.errstate(over="ignore"):
        near = [np.nextafter(edges, end) for end in (-np.inf, np.inf)]
    X = np.concatenate([edges, *near, [0.5, -np.inf, np.inf, np.nan]])[:, None]

    def h(x):
        return np.concatenate([np.searchsorted(edges, x, side) for side in ("left", "right")])

    np.testing.assert_array_equal(output(h, X).value, [h(x) for x in X])


@pytest.mark.parametrize("name", ["CubicSpline", "interp1d nearest", "grid nearest", "ev"])
def test_nan_comes_out_as_nan(name):
    assert np.isnan(output(SCIPY[name], np.full((1, 3), np.nan)).value).all()


def test_a_long_table_takes_no_more_operations_than_a_short_one():
    def size(count):
        grid = np.linspace(0, 1, count)
        table = si.CubicSpline(grid, np.sin(9 * grid))
        model = model_of(lambda x: np.interp(x[0], grid, np.cos(9 * grid)) + table(x[1]))
        found = evaluate(model, INSIDE, function=model._output).value[:, 0]
        expected = np.interp(INSIDE[:, 0], grid, np.cos(9 * grid)) + table(INSIDE[:, 1])
        np.testing.assert_allclose(found, expected, atol=1e-14)
        return len(model._output.expression.nodes)

    assert size(300_000) <= size(10)


@dataclasses.dataclass(slots=True)
class Slotted:
    curve: object


@pytest.mark.parametrize(
    "holder", [types.SimpleNamespace, collections.namedtuple("Tables", "curve"), Slotted]
)
def test_a_table_is_found_wherever_it_is_kept(holder):
    tables = holder(curve=SPLINE)
    assert_matches(lambda x: tables.curve(x[0]), X=INSIDE)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x: np.searchsorted([0, 2, 1], x), r"increasing.*a\[2\] is 1"),
        (lambda x: np.searchsorted([np.nan, 1], x), r"without NaN, but a\[0\] is nan"),
        (si.interp1d([0, 1, 1, 2], SHORT), "interp1d .* strictly increasing.* 2 is 1, after 1"),
        (si.interp1d([0, 2, 1, 3], SHORT, assume_sorted=True), "point 2 is 1, after 2"),
        (si.interp1d([0, 1, 2, np.nan], SHORT), "finite.* point 3 is nan"),
        (si.RegularGridInterpolator([[0, 1, 2, np.inf]], SHORT), "point 3 is inf"),
        (lambda x: PLANE(np.stack([x, x])), "has 2 axes, but got 3"),
        (lambda x: CURVE[x[0]], "must be an integer"),
        (lambda x: SHORT[np.searchsorted(SHORT, x[0])], "Index an np.array"),
        (regular(method="pchip"), "method='pchip' is not supported.*trace=False"),
        (si.BarycentricInterpolator(SHORT, SHORT), "BarycentricInterpolator is not supported"),
        (lambda x: si.PchipInterpolator(SHORT, [*x, 1])(0.5), "not linear in its values"),
        (lambda x: si.CubicSpline(x, [1, 2, 3])(0.5), "only the values of CubicSpline"),
    ],
)
def test_what_is_no_table_is_refused(h, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of(h)


@pytest.mark.parametrize("kind", ["linear", "bspline", "values as parameters"])
def test_casadis_interpolants(kind):
    casadi = pytest.importorskip("casadi")
    x, p, values = casadi.MX.sym("x", 3), casadi.MX.sym("p", 7), BLOCK[:, :, 0]
    if kind in ("linear", "bspline"):
        flat = np.moveaxis(values, 2, 0).ravel("F")
        surface = casadi.interpolant("surface", kind, [GRID, OTHER], flat)
        curve = casadi.interpolant("curve", kind, [GRID], CURVE)
        y = casadi.vertcat(surface(x[:2]) * curve(x[2]), surface(x[1:])[1])
    else:
        y = casadi.interpolant("curve", "linear", [OTHER])(x[0], p * x[1])
    h = casadi.Function("h", [x, p], [y])
    h.jacobian()  # which CasADi then keeps among the table's data
    params = {f"c{i}": value for i, value in enumerate(SURFACE[0])}
    functions = (casadi.Function("f", [x], [x]), h)
    model, X = fm.Model.from_casadi(*functions, params=params), np.concatenate([INSIDE, AROUND])
    result = evaluate(model, X, function=model._output)

    def theirs(point):
        return h(point, SURFACE[0]).full().ravel()

    np.testing.assert_allclose(result.value, [*map(theirs, X)], atol=1e-11)
    slopes = [differences(theirs, point, 2e-5) for point in X]
    np.testing.assert_allclose(result.jacobian, slopes, rtol=1e-6, atol=1e-7)


def test_a_casadi_call_that_is_no_table_is_refused():
    casadi = pytest.importorskip("casadi")
    x = casadi.MX.sym("x")
    moving = casadi.interpolant("moving", "linear", [3])
    h = casadi.Function("h", [x], [moving(x, casadi.vertcat(0, 1, 2 + x**2), [1, 2, 4])])
    with pytest.raises(ValueError, match="h calls moving.*trace=False"):
        fm.Model.from_casadi(casadi.Function("f", [x], [x]), h)


@pytest.mark.parametrize("name", ["Pchip", "interp1d that raises", "grid that raises"])
def test_an_estimate_inverts_a_table(name):
    model = model_of(SCIPY[name])
    settings = {"Q": 0, "R": 1e-10, "x0": [0.23, 0.5, 0], "P0": [1, 0, 0], "x_bounds": (0, 1)}
    estimate = fm.MHE(model, horizon=1, **settings).step(SCIPY[name](np.array([0.24, 0.5, 0])))
    assert estimate.ok and estimate.x[0] == pytest.approx(0.24, abs=1e-6)
