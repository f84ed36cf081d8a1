"""Runs a user's function on symbols, and explains what stopped it."""

import gc
import inspect
import re
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastmhe._checks import Array
from fastmhe._model.graph import Expression, GraphTooLarge
from fastmhe._model.stage import MAX_OPERATIONS, Signature
from fastmhe._model.tracing import array_functions, arrays, elementwise, linear_algebra, tables
from fastmhe._model.tracing.agreement import disagreement
from fastmhe._model.tracing.rebinding import Rebinder
from fastmhe._model.tracing.recording import (
    NeedsNumber,
    NeedsTruth,
    Recording,
    Untraceable,
    noting_errors,
)
from fastmhe._model.tracing.rounding import simplified
from fastmhe._model.tracing.symbols import Symbol, node_of

for _rules in (elementwise, arrays, array_functions, linear_algebra, tables):
    _rules.register()

_NUMPY, _TRACER = str(Path(np.__file__).parent), str(Path(__file__).parents[1])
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
    "so on; leave out float(); write .astype(int) for int(); and build arrays with "
    "np.array([...]), or with np.zeros(n, dtype=x.dtype) before assigning to them"
)
_PURE = "It must depend on its arguments alone, without random numbers or values kept between calls"
_CAUGHT = "It caught that error and went on, as it would not do with numbers"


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
    return trace_with(function, name, signature, partial(signature.arguments, kinds), point)


class _Unfaithful(ValueError):
    """A trace that is not what the function computes."""


def trace_with(
    function: Callable,
    name: str,
    signature: Signature,
    arguments: Callable[[Mapping[str, Any]], Sequence[Any]],
    point: Mapping[str, Array],
) -> Expression:
    """Traces the function as it is, or else a copy whose arrays can all hold symbols."""
    graph = Recording()
    leaves = {
        kind: arrays.symbol_array([Symbol(graph, graph.leaf(kind, i)) for i in range(len(values))])
        for kind, values in point.items()
    }

    def call(version: Callable, values: Mapping[str, Any]) -> list[Any]:
        return flattened(version(*arguments(values)), name)

    def attempt(version: Callable) -> Expression:
        outputs = _run(graph, partial(call, version, leaves))
        # A graph would freeze noise or a hidden state, which a second run shows.
        if _run(graph, partial(call, version, leaves)) != outputs:
            raise _Unfaithful(f"{name} did not do the same when it was called again. {_PURE}.")
        expression = simplified(graph, outputs)
        if difference := disagreement(expression, partial(call, function), point):
            raise _Unfaithful(
                f"{name} {difference}. {_PURE}. If it does, build the model with trace=False."
            )
        return expression

    try:
        expression = None
        try:
            expression = attempt(function)
        except GraphTooLarge:
            raise
        except Exception:  # it may only need arrays that can hold symbols
            pass
        # NumPy's own arrays of objects do not tell whether truths in them have become numbers.
        if expression is None or graph.added_truths:
            expression = attempt(Rebinder()(function))
    except _Unfaithful as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        graph.clear()  # the error's traceback would keep it
        raise _explained(error, name, signature) from error
    return expression


def _run(graph: Recording, call: Callable[[], list[Any]]) -> list[int]:
    graph.limit = len(graph.nodes) + MAX_OPERATIONS
    with np.errstate(all="ignore"), _without_collection(), noting_errors() as errors:
        outputs = [node_of(graph, item) for item in call()]
    for error in errors:
        catcher = error.__traceback__.tb_frame.f_code.co_filename if error.__traceback__ else ""
        if not catcher.startswith(_NUMPY):
            error.add_note(_CAUGHT)
            raise error
    return outputs


@contextmanager
def _without_collection() -> Iterator[None]:
    """A graph has no cycles, and looking for them takes a third of the time of a long trace."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _explained(error: Exception, name: str, signature: Signature) -> Exception:
    frames = traceback.extract_tb(error.__traceback__)
    frame = next(
        (f for f in reversed(frames) if not f.filename.startswith((_TRACER, _NUMPY))), None
    )
    line = (frame.line or "") if frame else ""
    place = f"\n  {frame.filename}, line {frame.lineno}: {line}" if frame else ""
    if isinstance(error.__cause__, Untraceable):  # NumPy wraps some failed conversions
        error = error.__cause__
    if isinstance(error, GraphTooLarge):
        return ValueError(
            f"{name} is too large: it takes more than {MAX_OPERATIONS:,} operations, which is the "
            "limit. A model built with trace=False has none."
        )
    if isinstance(error, KeyError):
        held = list(dict(signature.shapes) or signature.params)
        return ValueError(f"{name} looks up {error}, but params holds {held}.{place}")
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
    elif "indices must be integers" in str(error):
        reason = "it indexes a list by a state, an input or a parameter. Index an np.array instead"
    else:
        reason = f"it raised {type(error).__name__}: {str(error).rstrip('.')}"
    if _CAUGHT in getattr(error, "__notes__", ()):
        reason += f". {_CAUGHT}"
    return TypeError(
        f"{name} cannot be traced: {reason}. Code that cannot be written in NumPy runs, more "
        f"slowly, in a model built with trace=False.{place}"
    )
