"""Runs a user's function on symbols, and explains what stopped it."""

import inspect
import math
import re
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._model.graph import Expression, Graph, GraphTooLarge
from fastmhe._model.stage import MAX_OPERATIONS, Signature
from fastmhe._model.tracing import array_functions, elementwise
from fastmhe._model.tracing.rebinding import Rebinder
from fastmhe._model.tracing.symbols import (
    NeedsNumber,
    NeedsTruth,
    Symbol,
    Untraceable,
    node_of,
    objects,
    traced,
)

elementwise.register()
array_functions.register()

_NUMPY_NAMES = {"pow": "power", "fabs": "abs", "atan2": "arctan2"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_BRANCH_ADVICE = (
    "it branches on a state, an input or a parameter. In place of `if`, write "
    "np.where(condition, a, b); of min and max, np.minimum(a, b) and np.maximum(a, b); "
    "and of `and`, `or` and `not`, the operators &, | and ~"
)
_NUMBER_ADVICE = (
    "it needs a state, an input or a parameter as a plain number. Write np.sin for math.sin, and "
    "so on; leave out float() and int(); and build arrays with np.array([...]), or with "
    "np.zeros(n, dtype=x.dtype) before assigning to them"
)


def require_callable(function: Any, name: str, kinds: Sequence[str]) -> None:
    form = f"{name}({', '.join(kinds)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {function!r}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not tell
        return
    try:
        signature.bind(*kinds)
    except TypeError:
        raise TypeError(f"{name} takes {signature}, but it is called as {form}.") from None


def flattened(result: Any, name: str) -> list[Any]:
    """The numbers in a scalar, a vector, a row, a column, or a list of such pieces."""
    if result is None:
        raise TypeError(f"{name} returned None. It must return its values as a list or an array.")
    if isinstance(result, list | tuple):
        return [item for piece in result for item in flattened(piece, name)]
    if not isinstance(result, np.ndarray):
        return [result]
    if result.size not in (*result.shape, 1):
        raise ValueError(f"{name} returned an array of shape {result.shape}. Return a vector.")
    return list(np.asarray(result).flat)


def probe(
    signature: Signature, values: Mapping[str, float], guess: Sequence[float]
) -> dict[str, Array]:
    """Arguments of no special kind, at which to try a function."""
    flat = {
        kind: 0.3 + 0.6 * ((np.arange(len(signature.leaves(kind))) + i) * 0.618034 % 1)
        for i, kind in enumerate("xuwy", 1)
    }
    return flat | {"p": np.array(list(values.values())), "z": np.array(guess)}


def trace(
    function: Callable,
    name: str,
    signature: Signature,
    kinds: Sequence[str],
    point: Mapping[str, Array],
) -> Expression:
    """The graph of `function`, whose arguments are the leaves of these kinds."""
    try:
        try:
            expression = _run(function, name, signature, kinds)
        except GraphTooLarge:
            raise
        except Exception:  # it may only need arrays that can hold symbols
            expression = None
        expression = expression or _run(Rebinder()(function), name, signature, kinds)
    except Exception as error:
        raise _explained(error, name, signature) from error
    _require_agreement(
        expression, lambda: function(*signature.arguments(kinds, point)), name, point
    )
    return expression


def _run(function: Callable, name: str, signature: Signature, kinds: Sequence[str]) -> Expression:
    graph = Graph(MAX_OPERATIONS)
    symbols = {
        kind: traced(objects([Symbol(graph, graph.leaf(*leaf)) for leaf in signature.leaves(kind)]))
        for kind in kinds
    }
    with np.errstate(all="ignore"):
        result = function(*signature.arguments(kinds, symbols))
    return graph.extract([node_of(graph, item) for item in flattened(result, name)])


def _require_agreement(
    expression: Expression, call: Callable, name: str, point: Mapping[str, Array]
) -> None:
    """Hold the graph against a call with numbers: a graph would freeze noise or a hidden state."""
    try:
        with np.errstate(all="ignore"):
            expected = np.array(flattened(call(), name), float).reshape(len(expression.outputs))
    except Exception:  # the point need not be in the function's domain
        return
    graph = Graph()
    outputs = expression.inline(graph, lambda kind, i: graph.constant(point[kind][i]))
    found = np.array([graph.constants[node] for node in outputs])
    largest = max(abs(value) for value in graph.constants.values() if math.isfinite(value))
    finite = np.isfinite(found) & np.isfinite(expected)
    if not np.allclose(found[finite], expected[finite], rtol=1e-5, atol=1e-10 * largest):
        raise ValueError(
            f"{name} gave {expected} at x = {point['x']}, but {found} when it was traced. It must "
            "depend on its arguments alone, without random numbers or values kept between calls."
        )


def _explained(error: Exception, name: str, signature: Signature) -> Exception:
    libraries = (str(Path(__file__).parents[1]), str(Path(np.__file__).parent))
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((f for f in reversed(frames) if not f.filename.startswith(libraries)), None)
    line = (frame.line or "") if frame else ""
    place = f"\n  {frame.filename}, line {frame.lineno}: {line}" if frame else ""
    if isinstance(error.__cause__, Untraceable):  # NumPy wraps some failed conversions
        error = error.__cause__
    if isinstance(error, GraphTooLarge):
        return ValueError(f"{name} is too large: {error}, which is the limit.")
    if isinstance(error, KeyError):
        return ValueError(
            f"{name} looks up {error}, but params holds {list(signature.params)}.{place}"
        )
    if isinstance(error, IndexError | ValueError):
        sizes = f"x of length {signature.nx} (states) and u of length {signature.nu} (inputs)"
        return ValueError(f"{name} failed on {sizes}: {error}{place}")
    if isinstance(error, NeedsTruth):
        reason = _BRANCH_ADVICE
    elif isinstance(error, NeedsNumber):
        reason = _NUMBER_ADVICE
        used = re.search(r"\bmath\.(\w+)\(", line)
        if used and hasattr(np, better := _NUMPY_NAMES.get(used[1], used[1])):
            reason = f"math.{used[1]} takes plain numbers only. Write np.{better} instead"
    elif isinstance(error, Untraceable):
        reason = str(error)
    else:
        reason = f"it raised {type(error).__name__}: {str(error).rstrip('.')}"
    return TypeError(
        f"{name} cannot be traced: {reason}. Code that cannot be written in NumPy runs, more "
        f"slowly, in a model built with trace=False.{place}"
    )
