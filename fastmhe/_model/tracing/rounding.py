"""Simplifies a recording, except where the last bit of a sum or the sign of a zero has an effect.

A fused a*b - a*b is not zero, and -(a - a) is not 0 - (a - a). That is harmless until the value
reaches a jump, as in a comparison, or the edge of a function's domain, as in a square root.
"""

from collections.abc import Sequence
from enum import IntEnum

from fastmhe._model.graph import ZERO, Expression, Graph


class Need(IntEnum):
    """What must be as NumPy has it."""

    NOTHING = 0
    SIGN = 1  # the sign, and whether it is zero
    EVERY_BIT = 2


_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_BREAK_AT_ZERO = ("sqrt", "cbrt", "log", "log2", "log10", "fabs", "not")
_STEPS = ("floor", "ceil", "trunc", "rint")
_BREAK_AT_ONE = ("log1p", "arcsin", "arccos", "arccosh", "arctanh")
# What an operation needs of each argument.
_NEEDS: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys(_BREAK_AT_ZERO, (Need.SIGN,)),
    **dict.fromkeys((*_STEPS, *_BREAK_AT_ONE), (Need.EVERY_BIT,)),
    **dict.fromkeys(("arctan2", "copysign", "and", "or"), (Need.SIGN, Need.SIGN)),
    **dict.fromkeys(("fmod", *_COMPARISONS), (Need.EVERY_BIT, Need.EVERY_BIT)),
    "power": (Need.SIGN, Need.EVERY_BIT),
    "div": (Need.NOTHING, Need.SIGN),
    "select": (Need.SIGN,),
    "entry": (Need.NOTHING, Need.EVERY_BIT),
}
# The signs of their arguments settle their own.
_KEEP_SIGNS = frozenset({"mul", "div", "neg", "sqrt", "cbrt", "fabs", "hypot", "select", "tanh"})


def simplified(recording: Graph, outputs: Sequence[int]) -> Expression:
    order = sorted(recording.needed(outputs))
    exact, graph = _exact_nodes(recording, order), Graph()
    copies: dict[int, int] = {}
    for node in order:
        operation, arguments, number = recording.nodes[node]
        given = [copies[a] for a in arguments]
        if operation in ("add", "sub") and node in exact:
            second = given[1] if operation == "add" else graph.neg(given[1])
            copies[node] = graph.apply("unfused_add", given[0], second)
        elif operation == "negative_zero" and node not in exact:
            copies[node] = ZERO
        elif arguments:
            copies[node] = graph.apply(operation, *given)
        elif operation == "constant":
            copies[node] = graph.constant(number)
        else:
            copies[node] = graph.leaf(operation, int(number))
    return graph.extract([copies[node] for node in outputs])


def _exact_nodes(recording: Graph, order: list[int]) -> set[int]:
    positive, not_negative = _signs(recording, order)
    needs, exact = dict.fromkeys(order, Need.NOTHING), set()
    for node in reversed(order):
        operation, arguments, _ = recording.nodes[node]
        passed = needs[node]
        if passed == Need.SIGN and node in positive:
            passed = Need.NOTHING
        elif passed == Need.SIGN and operation not in _KEEP_SIGNS and node not in not_negative:
            passed = Need.EVERY_BIT
        if passed == Need.EVERY_BIT:
            exact.add(node)
        own = _NEEDS.get(operation, ())
        if operation in _COMPARISONS and (ZERO in arguments or arguments[0] == arguments[1]):
            own = (Need.SIGN, Need.SIGN)
        for i, argument in enumerate(arguments if passed or own else ()):
            needs[argument] = max(needs[argument], passed, *own[i : i + 1])
    return exact


def _signs(recording: Graph, order: list[int]) -> tuple[set[int], set[int]]:
    """The nodes above zero, and those that are never below it. Their sums cannot cancel."""
    positive, not_negative = set(), {ZERO}
    for node in order:
        operation, arguments, _ = recording.nodes[node]
        if operation in ("exp", "cosh") or recording.constants.get(node, 0) > 0:
            positive.add(node)
            not_negative.add(node)
        elif operation in ("add", "mul", "div", "sqrt") and not_negative.issuperset(arguments):
            not_negative.add(node)
            if (any if operation == "add" else all)(a in positive for a in arguments):
                positive.add(node)
        elif operation in ("fabs", "hypot") or (operation == "mul" and len(set(arguments)) == 1):
            not_negative.add(node)
    return positive, not_negative
