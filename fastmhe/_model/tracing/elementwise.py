"""NumPy's ufuncs, in terms of graph operations. Each rule gets floats, at least one a symbol."""

import math
from functools import partial
from typing import Any

import numpy as np

from fastmhe._model.graph import CONDITIONS
from fastmhe._model.tracing.symbols import UFUNC_RULES, Symbol, choose, graph_of, node_of, recorder

_SAME_NAME = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "hypot"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "power"),
    *("floor", "ceil", "trunc", "rint", "fmod", "fabs", "copysign"),
)
_RENAMED = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "negative": "neg",
    "absolute": "fabs",
    "float_power": "power",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
    "not_equal": "ne",
    "logical_and": "and",
    "logical_or": "or",
    "logical_not": "not",
}
_MANTISSA_BITS = 53


def _add_truths(a: Any, b: Any) -> Any:
    graph_of((a, b)).added_truths = True
    return recorder("or")(a, b)


def _bit_count(a: Any) -> int:
    """How many low bits of a whole number can differ from its sign."""
    if not isinstance(a, Symbol):
        return int(a).bit_length()
    return 1 if a.graph.nodes[a.node][0] in CONDITIONS else _MANTISSA_BITS


def _bitwise_and(a: Any, b: Any) -> Any:
    if _bit_count(b) > _bit_count(a):
        a, b = b, a
    count = _bit_count(b)

    def bit(whole: Any, k: int) -> Any:
        return np.floor(whole / 2**k) - 2 * np.floor(whole / 2 ** (k + 1))

    # The higher bits of b are all 0, or all 1 if it is negative.
    high = choose(b < 0, np.floor(a / 2**count) * 2**count, 0.0)
    return sum((2**k * bit(b, k) * bit(a, k) for k in range(count)), high)


def _extreme(a: Any, b: Any, *, largest: bool) -> Any:
    """NaN wins, as in NumPy. A tie goes to a constant, so that it has the slope zero."""
    if not isinstance(a, Symbol):
        a, b = b, a
    graph, first, second = a.graph, a.node, node_of(a.graph, b)
    passed = graph.function("le", *((first, second) if largest else (second, first)))
    if isinstance(b, Symbol) or b != b:
        passed = graph.function("or", passed, graph.apply("ne", second, second))
    return Symbol(graph, graph.select(passed, second, first))


def _remainder(a: Any, b: Any) -> Any:
    rest, sign = np.fmod(a, b), np.copysign(1.0, b)
    forward = sign * rest
    return choose(forward < 0, rest + b, sign * (forward + 0.0))  # a zero has the sign of b


def _floor_divide(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    quotient = np.rint((a - rest) / b) - (np.copysign(1.0, b) * rest < 0)
    return choose(b == 0, a / b, np.copysign(quotient, a / b))


def _logaddexp(a: Any, b: Any) -> Any:
    first = a > b
    high, low = choose(first, a, b), choose(first, b, a)
    return high + np.log1p(np.exp(choose(abs(high) == math.inf, np.minimum(low, 0), low - high)))


def _expit(a: Any) -> Any:
    small = np.exp(choose(a < 0, a, -a))
    return choose(a < 0, small, 1.0) / (1 + small)


def register() -> None:
    UFUNC_RULES["b"].update(
        add=_add_truths,
        multiply=recorder("and"),
        bitwise_and=recorder("and"),
        bitwise_or=recorder("or"),
        bitwise_xor=recorder("ne"),
        invert=recorder("not"),
    )
    UFUNC_RULES["i"].update(
        bitwise_and=_bitwise_and,
        bitwise_or=lambda a, b: a + b - _bitwise_and(a, b),
        bitwise_xor=lambda a, b: a + b - 2 * _bitwise_and(a, b),
        invert=lambda a: -1 - a,
        left_shift=lambda a, b: choose((b < 0) | (b > 63), 0.0, a * 2.0**b),
        right_shift=lambda a, b: np.floor(a / 2.0 ** choose((b < 0) | (b > 63), 64.0, b)),
        floor_divide=lambda a, b: choose(b == 0, 0.0, np.floor(a / b)),
        remainder=lambda a, b: choose(b == 0, 0.0, _remainder(a, b)),
        fmod=lambda a, b: choose(b == 0, 0.0, np.fmod(a, b)),
        reciprocal=lambda a: np.trunc(1 / a),
    )
    UFUNC_RULES["f"].update({name: recorder(name) for name in _SAME_NAME})
    UFUNC_RULES["f"].update({name: recorder(to) for name, to in _RENAMED.items()})
    UFUNC_RULES["f"].update(
        maximum=partial(_extreme, largest=True),
        minimum=partial(_extreme, largest=False),
        fmax=lambda a, b: choose(a != a, b, choose(b != b, a, np.maximum(a, b))),
        fmin=lambda a, b: choose(a != a, b, choose(b != b, a, np.minimum(a, b))),
        clip=lambda a, lower, upper: np.minimum(np.maximum(a, lower), upper),
        greater=lambda a, b: recorder("lt")(b, a),
        greater_equal=lambda a, b: recorder("le")(b, a),
        logical_xor=lambda a, b: (a != 0) != (b != 0),
        positive=lambda a: a,
        conjugate=lambda a: a,
        square=lambda a: a * a,
        reciprocal=lambda a: 1 / a,
        exp2=lambda a: 2.0**a,
        sign=lambda a: choose(a > 0, 1.0, choose(a < 0, -1.0, choose(a == 0, 0.0, math.nan))),
        heaviside=lambda a, at_zero: choose(a == 0, at_zero, (np.sign(a) + 1) / 2),
        remainder=_remainder,
        floor_divide=_floor_divide,
        deg2rad=lambda a: a * (math.pi / 180),
        radians=lambda a: a * (math.pi / 180),
        rad2deg=lambda a: a * (180 / math.pi),
        degrees=lambda a: a * (180 / math.pi),
        isnan=lambda a: a != a,
        isinf=lambda a: abs(a) == math.inf,
        isfinite=lambda a: abs(a) < math.inf,
        signbit=lambda a: np.copysign(1.0, a) < 0,
        logaddexp=_logaddexp,
        expit=_expit,
    )
