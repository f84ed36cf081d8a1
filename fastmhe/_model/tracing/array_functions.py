"""The NumPy functions whose own code would branch on a symbol, written without branches."""

from typing import Any

import numpy as np

from fastmhe._model.tracing.arrays import (
    FUNCTION_RULES,
    converted,
    each,
    has_symbols,
    numeric,
    numpy_code,
    objects,
    symbol_array,
    traced,
)
from fastmhe._model.tracing.recording import Untraceable
from fastmhe._model.tracing.symbols import (
    FLOAT,
    TRUTH,
    Symbol,
    cast,
    choose,
    graph_of,
    node_of,
    on_elements,
    value_of,
)


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise Untraceable("np.where needs all three arguments: np.where(condition, a, b)")
    return each(choose, condition, *branches)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = each(choose, condition, choice, default)
    return default


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **by_new_names: Any
) -> Any:
    lower, upper = by_new_names.get("min", a_min), by_new_names.get("max", a_max)
    for limit, bound in ((np.maximum, lower), (np.minimum, upper)):
        if bound is not None:
            a = each(on_elements(limit), a, bound)
    if out is None:
        return a
    out[...] = a
    return out


def _sort(a: Any) -> Any:
    """A bubble sort, which keeps ties in their order. NaN goes last."""
    a = symbol_array(a)
    if a.ndim != 1:
        raise Untraceable("np.sort is supported for vectors only")
    graph, missing = graph_of(a), a != a
    nodes = [node_of(graph, item) for item in np.where(missing, np.inf, a)]
    for end in reversed(range(len(nodes))):
        for i in range(end):
            low, high = nodes[i : i + 2]
            swap = graph.apply("lt", high, low)
            nodes[i : i + 2] = graph.select(swap, high, low), graph.select(swap, low, high)
    items = np.where(
        np.arange(len(a), 0, -1) <= missing.sum(), np.nan, [value_of(graph, n) for n in nodes]
    )
    return converted(items, a.holds)


def _median(a: Any) -> Any:
    items = _sort(converted(a, FLOAT).ravel())
    middle = (items[(len(items) - 1) // 2] + items[len(items) // 2]) / 2
    return choose(np.isnan(items[-1]), np.nan, middle)


def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    x = symbol_array(x) if has_symbols(x) else symbol_array(np.asarray(numeric(x)))
    conditions = symbol_array(condlist)
    if not conditions.ndim or (x.ndim and conditions.ndim == 1):
        conditions = conditions[None]
    if len(funclist) - len(conditions) not in (0, 1):
        raise ValueError(
            f"np.piecewise got {len(conditions)} conditions and {len(funclist)} functions."
        )

    def on_all(piece: Any) -> Any:
        def on(items: Any) -> Any:
            given = piece(items.copy(), *arguments, **options) if callable(piece) else piece
            return np.broadcast_to(objects(converted(given, x.holds)), items.shape)

        # NumPy passes only the entries that meet the condition, so none may affect another.
        whole = on(x.ravel())
        alone = [on(item)[0] for item in x.reshape(-1, 1)] if np.size(piece) == 1 else None
        if alone is None or not all(map(_is_same, whole, alone)):
            raise Untraceable(
                "np.piecewise needs numbers, or functions that treat each entry alone"
            )
        return whole.reshape(x.shape)

    values = [on_all(piece) for piece in funclist]
    default = values.pop() if len(values) > len(conditions) else cast(0, x.holds)
    return _select(list(conditions)[::-1], values[::-1], default)


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, Symbol) or isinstance(b, Symbol):
        return isinstance(a, Symbol) and isinstance(b, Symbol) and a.node == b.node
    return bool(a == b or (a != a and b != b))


def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    result = traced(numpy_code(np.diff, symbol_array(a), n, axis, **ends))
    of_truths = all(symbol_array(np.asarray(item)).holds == TRUTH for item in (a, *ends.values()))
    return result % 2 != 0 if of_truths else result


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return np.array([start + t * (stop - start) for t in np.linspace(0, 1, num, endpoint)], object)


def _sinc(x: Any) -> Any:
    angle = np.pi * traced(objects(x))
    return _where(abs(angle) < 1e-4, 1 - angle**2 / 6, np.sin(angle) / angle)


def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = symbol_array(a), 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return converted(rounded, a.holds)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = converted(a, FLOAT), converted(b, FLOAT)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, most = symbol_array(x), np.finfo(float).max
    ends = [most if posinf is None else posinf, -most if neginf is None else neginf]
    return x if x.holds != FLOAT else _select([x != x, x == np.inf, x == -np.inf], [nan, *ends], x)


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    filled = np.broadcast_to(objects(fill_value), np.shape(a) if shape is None else shape)
    return converted(filled, symbol_array(a).holds if dtype is None else dtype)


def register() -> None:
    FUNCTION_RULES.update(
        {
            np.where: _where,
            np.select: _select,
            np.clip: _clip,
            np.diff: _diff,
            np.sort: _sort,
            np.median: _median,
            np.piecewise: _piecewise,
            np.linspace: _linspace,
            np.count_nonzero: lambda a, axis=None: np.sum(traced(objects(a)) != 0, axis),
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
        }
    )
