"""The NumPy functions whose own code would branch on a symbol, written without branches."""

from typing import Any

import numpy as np

from fastmhe._model.tracing.elementwise import choose
from fastmhe._model.tracing.symbols import (
    FUNCTION_RULES,
    Symbol,
    Untraceable,
    each,
    has_symbols,
    objects,
    traced,
)


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise Untraceable("np.where needs all three arguments: np.where(condition, a, b)")
    return each(choose, condition, *branches)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = each(choose, condition, choice, default)
    return default


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **by_new_names: Any
) -> Any:
    lower, upper = by_new_names.get("min", a_min), by_new_names.get("max", a_max)
    for limit, bound in ((np.maximum, lower), (np.minimum, upper)):
        if bound is not None:
            a = each(limit, a, bound)
    if out is None:
        return a
    out[...] = a
    return out


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = objects(xp), objects(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("np.interp needs xp and fp to be vectors of the same length.")
    if period is not None:
        order = np.argsort(xp % period)
        x, xp, fp = traced(objects(x)) % period, (xp % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    if not has_symbols(xp) and (np.diff(xp) < 0).any():
        raise ValueError("np.interp needs xp to be increasing.")
    slopes = [*each(np.divide, np.diff(fp), np.diff(xp)), 0.0]

    def at(point: Any) -> Any:
        start, height, slope = xp[0], fp[0], slopes[0]
        for i in range(1, len(xp) - 1):
            past = point >= xp[i]
            start, height = choose(past, xp[i], start), choose(past, fp[i], height)
            slope = choose(past, slopes[i], slope)
        value = height + slope * (point - start)
        value = choose(point < xp[0], fp[0] if left is None else left, value)
        return choose(point > xp[-1], fp[-1] if right is None else right, value)

    return each(at, x)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = traced(np.atleast_1d(objects(x)))
    along = {"axis": axis, "keepdims": keepdims}
    of_matrix = x.ndim > 1 if axis is None else np.size(axis) > 1
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return np.sqrt((x * x).sum(**along))
    if of_matrix:
        raise Untraceable(f"np.linalg.norm of a matrix with ord={ord!r} is not supported")
    if abs(ord) == np.inf:
        return abs(x).max(**along) if ord > 0 else abs(x).min(**along)
    return (abs(x) ** ord).sum(**along) ** (1 / ord)


def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(objects(vectors), axis, 0) for vectors in (a, b))
    if len(a) != len(b) or len(a) not in (2, 3):
        raise ValueError(f"np.cross got vectors of the lengths {len(a)} and {len(b)}.")
    if len(a) == 2:
        return a[0] * b[1] - a[1] * b[0]
    terms = [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
    return np.moveaxis(objects(terms), 0, axis)


def _square_matrix(a: Any) -> np.ndarray:
    a = objects(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"np.linalg needs one square matrix, not the shape {a.shape}.")
    return a


def _is_zero(item: Any) -> bool:
    return not isinstance(item, Symbol) and item == 0


def _triangular(matrix: np.ndarray) -> tuple[list[Any], Any]:
    """The rows after Gaussian elimination with partial pivoting, and the permutation's sign."""
    rows, sign = [traced(row.copy()) for row in matrix], 1.0
    for k in range(len(rows)):
        below = [i for i in range(k + 1, len(rows)) if not _is_zero(rows[i][k])]
        for i in below:
            swap = _is_zero(rows[k][k]) or abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = _where(swap, rows[i], rows[k]), _where(swap, rows[k], rows[i])
            sign = choose(swap, -sign, sign)
        for i in below:
            rows[i][k + 1 :] -= rows[i][k] / rows[k][k] * rows[k][k + 1 :]
            rows[i][k] = 0.0
    return rows, sign


def _solve(a: Any, b: Any) -> Any:
    a, b = _square_matrix(a), objects(b)
    size = len(a)
    if b.ndim not in (1, 2) or len(b) != size:
        raise ValueError(f"np.linalg.solve got the shapes {a.shape} and {b.shape}.")
    rows, _ = _triangular(np.column_stack([a, b]))
    solution = np.empty((size, b.size // size), object)
    for k in reversed(range(size)):
        rest = sum(rows[k][j] * traced(solution[j]) for j in range(k + 1, size))
        solution[k] = (rows[k][size:] - rest) / rows[k][k]
    return solution.reshape(b.shape)


def _det(a: Any) -> Any:
    a = _square_matrix(a)
    if len(a) == 1:
        return a[0, 0]
    if len(a) <= 4:  # by minors, which also holds for a singular matrix
        return sum((-1) ** j * a[0, j] * _det(np.delete(a[1:], j, 1)) for j in range(len(a)))
    rows, product = _triangular(a)
    for k, row in enumerate(rows):
        product = choose(product == 0, 0.0, product * row[k])
    return product


def _cholesky(a: Any) -> Any:
    a = _square_matrix(a)
    factor = traced(np.zeros(a.shape))
    for j in range(len(a)):
        column = a[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def _sort(a: Any) -> Any:
    items = objects(a).copy()
    if items.ndim != 1:
        raise Untraceable("np.sort is supported for vectors only")
    for end in reversed(range(len(items))):
        for i in range(end):
            low, high = items[i : i + 2]
            items[i : i + 2] = choose(high < low, high, low), choose(high < low, low, high)
    return items


def _median(a: Any) -> Any:
    items = _sort(objects(a).ravel())
    return (items[(len(items) - 1) // 2] + items[len(items) // 2]) / 2


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    values = [piece(x) if callable(piece) else piece for piece in funclist]
    default = values.pop() if len(values) > len(condlist) else 0.0
    return _select(condlist[::-1], values[::-1], default)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return np.array([start + t * (stop - start) for t in np.linspace(0, 1, num, endpoint)], object)


def _sinc(x: Any) -> Any:
    angle = np.pi * traced(objects(x))
    return _where(abs(angle) < 1e-4, 1 - angle**2 / 6, np.sin(angle) / angle)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(traced(objects(a)) * 10.0**decimals) / 10.0**decimals


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return each(lambda a, b: abs(a - b) <= atol + rtol * abs(b), a, b)


def _nan_to_num(x: Any, nan: float = 0.0) -> Any:
    most = np.finfo(float).max
    return each(lambda item: choose(item != item, nan, _clip(item, -most, most)), x)


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    return each(lambda _, fill: fill, np.zeros(np.shape(a) if shape is None else shape), fill_value)


def register() -> None:
    FUNCTION_RULES.update(
        {
            np.where: _where,
            np.select: _select,
            np.clip: _clip,
            np.interp: _interp,
            np.sort: _sort,
            np.median: _median,
            np.piecewise: _piecewise,
            np.linspace: _linspace,
            np.count_nonzero: lambda a, axis=None: np.sum(traced(objects(a)) != 0, axis),
            np.cross: _cross,
            np.sinc: _sinc,
            np.round: _round,
            np.around: _round,
            np.isclose: _isclose,
            np.nan_to_num: _nan_to_num,
            np.any: lambda a, axis=None: np.logical_or.reduce(traced(objects(a)), axis),
            np.all: lambda a, axis=None: np.logical_and.reduce(traced(objects(a)), axis),
            np.full_like: _filled_like,
            np.empty_like: lambda a, *rest, **options: _filled_like(a, 0.0, *rest, **options),
            np.zeros_like: lambda a, *rest, **options: _filled_like(a, 0.0, *rest, **options),
            np.ones_like: lambda a, *rest, **options: _filled_like(a, 1.0, *rest, **options),
            np.linalg.norm: _norm,
            np.linalg.solve: _solve,
            np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
            np.linalg.det: _det,
            np.linalg.cholesky: _cholesky,
        }
    )
