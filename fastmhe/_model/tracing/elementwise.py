"""NumPy's ufuncs, in terms of graph operations. Each rule gets at least one symbol."""

import math
from functools import partial
from typing import Any

import numpy as np

from fastmhe._model.tracing.symbols import UFUNC_RULES, Condition, Symbol, record

_SAME_NAME = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "hypot"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "power"),
    *("floor", "ceil", "trunc", "rint", "fmod", "fabs", "copysign"),
)
_RENAMED = {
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
    "bitwise_and": "and",
    "bitwise_or": "or",
    "invert": "not",
}
_TRUTHS = (Condition, bool, np.bool_)


def choose(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Symbol):
        return a if condition else b
    return record("select", condition, a, b)


def _add(a: Any, b: Any) -> Any:
    return record("or" if isinstance(a, _TRUTHS) and isinstance(b, _TRUTHS) else "add", a, b)


def _extreme(a: Any, b: Any, *, largest: bool) -> Any:
    """NaN wins, as in NumPy. A tie goes to a constant, so that it has the slope zero."""
    if not isinstance(a, Symbol):
        a, b = b, a
    second = a <= b if largest else a >= b
    if isinstance(b, Symbol) or b != b:
        second = second | (b != b)
    return choose(second, b, a)


def _remainder(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    return choose((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _logaddexp(a: Any, b: Any) -> Any:
    first = a > b
    high, low = choose(first, a, b), choose(first, b, a)
    return high + np.log1p(np.exp(low - high))


def _expit(a: Any) -> Any:
    small = np.exp(choose(a < 0, a, -a))
    return choose(a < 0, small, 1.0) / (1 + small)


def register() -> None:
    UFUNC_RULES.update({name: partial(record, name) for name in _SAME_NAME})
    UFUNC_RULES.update({name: partial(record, to) for name, to in _RENAMED.items()})
    UFUNC_RULES.update(
        add=_add,
        maximum=partial(_extreme, largest=True),
        minimum=partial(_extreme, largest=False),
        fmax=lambda a, b: choose(a != a, b, choose(b != b, a, np.maximum(a, b))),
        fmin=lambda a, b: choose(a != a, b, choose(b != b, a, np.minimum(a, b))),
        clip=lambda a, lower, upper: np.minimum(np.maximum(a, lower), upper),
        greater=lambda a, b: record("lt", b, a),
        greater_equal=lambda a, b: record("le", b, a),
        logical_xor=lambda a, b: (a != 0) != (b != 0),
        bitwise_xor=lambda a, b: (a != 0) != (b != 0),
        positive=lambda a: a,
        conjugate=lambda a: a,
        square=lambda a: a * a,
        reciprocal=lambda a: 1 / a,
        exp2=lambda a: 2.0**a,
        sign=lambda a: choose(a > 0, 1.0, choose(a < 0, -1.0, choose(a == 0, 0.0, math.nan))),
        heaviside=lambda a, at_zero: choose(a == 0, at_zero, (np.sign(a) + 1) / 2),
        remainder=_remainder,
        floor_divide=lambda a, b: np.rint((a - _remainder(a, b)) / b),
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
