"""SciPy's interpolators, read as data. Where one would raise an error, its trace gives NaN."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastmhe._model.tracing import splines
from fastmhe._model.tracing.arrays import has_symbols, numeric, objects, symbol_array, traced
from fastmhe._model.tracing.lookup import floats
from fastmhe._model.tracing.recording import Untraceable

_DEGREES = {"slinear": 1, "cubic": 3, "quintic": 5}
_EXTENSIONS = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}


def is_from_scipy(value: Any) -> bool:
    """Asked first, so that scipy.interpolate is imported only if the model has done so."""
    owners = getattr(value, "__mro__", None) or (value, *type(value).__mro__)
    return any(str(getattr(o, "__module__", "")).startswith("scipy.interpolate.") for o in owners)


def rule_for(function: Any) -> Callable | None:
    """What stands for an interpolator, its method or its constructor, when it is given symbols."""
    if not is_from_scipy(function):
        return None
    table, name = getattr(function, "__self__", function), getattr(function, "__name__", "")
    if kind := _kind_of(table):
        coefficients, evaluate = kind
        if name in ("", "__call__", "ev"):
            return getattr(_Traced(table, coefficients(table), evaluate), name or "__call__")
    elif name in _FUNCTIONS:
        return _FUNCTIONS[name]
    elif isinstance(function, type) or name == "make_interp_spline":
        return partial(_built, function)
    raise Untraceable(f"SciPy's {name or type(function).__name__} is not supported")


class _Traced:
    """An interpolator that takes symbols, with coefficients that may be symbols too."""

    def __init__(self, table: Any, coefficients: Any, evaluate: Callable) -> None:
        if np.iscomplexobj(coefficients):
            raise Untraceable(f"its {type(table).__name__} holds complex numbers")
        self._evaluate = partial(evaluate, table, coefficients)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return traced(self._evaluate(*arguments, **options))

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, grid=False)


def _kind_of(table: Any) -> tuple[Callable, Callable] | None:
    return next((_KINDS[k.__name__] for k in type(table).__mro__ if k.__name__ in _KINDS), None)


def _built(constructor: Callable, *arguments: Any, **options: Any) -> _Traced:
    """An interpolator of traced values. SciPy itself shows how its coefficients depend on them."""
    call = inspect.signature(constructor).bind(*arguments, **options)
    name = next((n for n in ("z", "values", "c", "y") if n in call.arguments), "")
    values = floats(call.arguments.pop(name, ()))
    others = {key: numeric(item) for key, item in call.arguments.items()}
    if has_symbols([*others.values()]):
        raise Untraceable(
            f"only the values of {constructor.__name__} may be states, inputs or parameters. "
            "The knots of np.interp may be too"
        )
    trials = np.random.default_rng(0).uniform(1, 2, (2, values.size))

    def build(flat: np.ndarray) -> Any:
        return constructor(**others, **{name: flat.reshape(values.shape)})

    table = build(trials[0])
    if not (kind := _kind_of(table)):
        raise Untraceable(f"SciPy's {constructor.__name__} is not supported")
    first, second = (np.array(kind[0](build(trial))) for trial in trials)
    moves, coefficients = np.isfinite(first) & (first != second), first.astype(object)
    order = np.argsort(trials[0])
    sources = order[np.searchsorted(trials[0], first[moves], sorter=order) % values.size]
    if (trials[0, sources] == first[moves]).all():
        coefficients[moves] = objects(values).ravel()[sources]
    else:
        offset, *units = (kind[0](build(v))[moves] for v in np.eye(values.size + 1)[:, 1:])
        matrix = np.transpose(units) - offset[:, None]
        if abs(matrix @ trials[1] + offset - second[moves]).max() > 1e-9 * abs(matrix).max():
            raise Untraceable(
                f"its {constructor.__name__} is not linear in its values, so they cannot be "
                "states, inputs or parameters. Use np.interp, CubicSpline or BSpline"
            )
        coefficients[moves] = objects(matrix @ values.ravel() + offset)
    return _Traced(table, symbol_array(coefficients), kind[1])


def _along_axis(values: np.ndarray, point: Any, axis: int) -> np.ndarray:
    """The points' axes take the place of the one that was interpolated."""
    count = np.ndim(point)
    return np.moveaxis(values, range(count), range(axis, axis + count))


def _curve(
    table: Any, c: Any, basis: splines.Basis, span: np.ndarray, x: Any, extrapolate: Any
) -> np.ndarray:
    extrapolate, x = table.extrapolate if extrapolate is None else extrapolate, floats(x)
    if extrapolate == "periodic":
        x = span[0] + (x - span[0]) % (span[-1] - span[0])
    values = splines.evaluate(c, [basis], [x])
    if not extrapolate:
        values = splines.filled(values, splines.beyond([span], [x]), np.nan)
    return _along_axis(values, x, table.axis)


def _ppoly(table: Any, c: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    breaks = splines.checked_grid(table.x, type(table).__name__, repeats=True)
    by_piece = np.swapaxes(c, 0, 1).reshape(-1, *c.shape[2:])
    return _curve(table, by_piece, splines.powers(breaks, len(c) - 1, nu), breaks, x, extrapolate)


def _bspline(table: Any, c: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    t, k = splines.checked_grid(table.t, "BSpline", repeats=True), table.k
    return _curve(table, c, splines.b_splines(t, k, nu), t[k : len(t) - k], x, extrapolate)


def _interp1d_coefficients(table: Any) -> np.ndarray:
    """Its values or its spline's coefficients, then what it gives below and above its grid."""
    values = np.moveaxis(table.y, table.axis, 0)
    if table._kind == "spline":
        spline = table._spline
        lost = spline.k > 1 and np.isnan(values).any()
        values = np.reshape(spline.c, (-1, *values.shape[1:])) * (np.nan if lost else 1)
    fills = [np.nan] * 2
    if not table.bounds_error and not table._extrapolate:
        fills = [table._fill_value_below, table._fill_value_above]
    return np.concatenate([values, *(np.resize(fill, (1, *values.shape[1:])) for fill in fills)])


def _interp1d(table: Any, c: Any, x: Any) -> Any:
    grid, kind, x = splines.checked_grid(table.x, "interp1d"), table._kind, floats(x)
    if kind == "spline":
        basis = splines.b_splines(table._spline.t, table._spline.k)
    elif kind == "linear":
        basis = splines.lines(grid)
    else:
        edges = {"previous": grid[1:], "next": grid[:-1]}.get(kind, grid[1:] / 2 + grid[:-1] / 2)
        basis = splines.steps(edges, strictly=kind in ("nearest", "next"))
    values = splines.evaluate(c[:-2], [basis], [x])
    if not table._extrapolate:
        values = splines.filled(splines.filled(values, x < grid[0], c[-2]), x > grid[-1], c[-1])
    return _along_axis(values, x, table.axis)


def _coordinates(xi: Any, count: int, owner: str) -> list[Any]:
    """From a tuple with an array for each axis, or an array with the axes along its last."""
    if isinstance(xi, tuple) and len(xi) == 1:
        xi = xi[0]
    if isinstance(xi, tuple):
        coordinates: Any = np.broadcast_arrays(*(objects(floats(item)) for item in xi))
    else:
        points = objects(floats(xi))
        coordinates = np.moveaxis(points.reshape(-1, count) if points.ndim == 1 else points, -1, 0)
    if len(coordinates) != count:
        raise ValueError(f"its {owner} has {count} axes, but got {len(coordinates)} coordinates.")
    return list(coordinates)


def _grid_coefficients(table: Any) -> np.ndarray:
    spline = getattr(table, "_spline", None)
    return np.asarray(table.values if spline is None else spline.c)


def _regular_grid(table: Any, c: Any, xi: Any, method: Any = None, *, nu: Any = None) -> Any:
    from scipy import interpolate

    name, method = type(table).__name__, method or table.method
    if method != table.method and not has_symbols(c):
        table = type(table)(table.grid, table.values, method, table.bounds_error, table.fill_value)
        c = _grid_coefficients(table)
    grids = [splines.checked_grid(grid, name) for grid in table.grid]
    degree = _DEGREES.get(method.removesuffix("_legacy"))
    if method != table.method or not (degree or method in ("linear", "nearest")):
        raise Untraceable(f"{name} with method={method!r} is not supported")
    if not degree:
        bases = [(splines.lines if method == "linear" else splines.nearest)(g) for g in grids]
    elif getattr(table, "_spline", None) is not None:
        bases = _tensor_bases(table._spline.t, table._spline.k, nu, name)
    else:  # SciPy fits one axis after another, at every call
        fits = [interpolate.make_interp_spline(g, np.eye(len(g)), degree) for g in grids]
        for axis, fit in enumerate(fits):
            c = np.moveaxis(np.tensordot(fit.c, c, (1, axis)), 0, axis)
        bases = [splines.b_splines(fit.t, degree) for fit in fits]
    coordinates = _coordinates(xi, len(grids), name)
    values = splines.evaluate(c, bases, coordinates)
    fill = np.nan if table.bounds_error else table.fill_value
    if fill is None:
        return values
    return splines.filled(values, splines.beyond(grids, coordinates), fill)


def _tensor_bases(knots: Any, degrees: Any, orders: Any, owner: str) -> list[splines.Basis]:
    orders = [0] * len(knots) if orders is None else orders
    return [
        splines.b_splines(splines.checked_grid(t, owner, repeats=True), int(k), order)
        for t, k, order in zip(knots, degrees, orders, strict=True)
    ]


def _bivariate_coefficients(table: Any) -> np.ndarray:
    (tx, ty, c), (kx, ky) = table.tck[:3], table.degrees
    rows, columns = len(tx) - kx - 1, len(ty) - ky - 1
    return c[: rows * columns].reshape(rows, columns)


def _bivariate(
    table: Any, c: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    knots, degrees, x, y = table.tck[:2], table.degrees, floats(x), floats(y)
    points = (x.reshape(-1, 1), y.reshape(1, -1)) if grid else (x, y)
    held = [np.clip(p, t[k], t[-k - 1]) for p, t, k in zip(points, knots, degrees, strict=True)]
    return splines.evaluate(c, _tensor_bases(knots, degrees, (dx, dy), type(table).__name__), held)


def _univariate(table: Any, c: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    t, _, k = table._eval_args
    return _splev(x, (t, c, k), nu, table.ext if ext is None else _EXTENSIONS.get(ext, ext))


def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    t, c, k = tck.tck if hasattr(tck, "tck") else tck
    t, x = splines.checked_grid(numeric(t), "spline", repeats=True), floats(x)
    span = t[k : len(t) - k]
    if np.ndim(floats(c)) > 1 or (ext == 3 and der):
        raise Untraceable("splev is supported for one curve, and with ext=3 for its values only")
    x = np.clip(x, span[0], span[-1]) if ext == 3 else x
    values = splines.evaluate(floats(c), [splines.b_splines(t, k, der)], [x])
    if ext in (1, 2):
        return splines.filled(values, splines.beyond([span], [x]), 0.0 if ext == 1 else np.nan)
    return values


def _interpn(points: Any, values: Any, xi: Any, *arguments: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    if has_symbols([points, values, arguments, *options.values()]):
        return _built(RegularGridInterpolator, points, values, *arguments, **options)(xi)
    table = RegularGridInterpolator(numeric(points), numeric(values), *arguments, **options)
    return _regular_grid(table, _grid_coefficients(table), xi)


# By a class's name: how to read its coefficients, and how to evaluate it with them.
_KINDS: dict[str, tuple[Callable, Callable]] = {
    "PPoly": (lambda table: table.c, _ppoly),
    "BSpline": (lambda table: table.c, _bspline),
    "interp1d": (_interp1d_coefficients, _interp1d),
    "RegularGridInterpolator": (_grid_coefficients, _regular_grid),
    "BivariateSpline": (_bivariate_coefficients, _bivariate),
    "UnivariateSpline": (lambda table: table._eval_args[1], _univariate),
}
_FUNCTIONS: dict[str, Callable] = {"interpn": _interpn, "splev": _splev}
