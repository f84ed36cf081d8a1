"""Sparse forward differentiation, from one graph into another."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

from fastmhe._model.graph import CONDITIONS, ONE, ZERO, Expression, Graph, Leaf

# The derivative in each direction. A direction that is absent is structurally zero.
Tangent = dict[Hashable, int]
Dual = tuple[int, Tangent]

_FLAT = CONDITIONS | {"floor", "ceil", "trunc", "rint"}
# These are finite at points where their slope is not. An argument that is at rest there, such
# as maximum(x, 0) below zero, must leave them at rest too.
_STEEP = frozenset({"sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh"})


def combination(graph: Graph, terms: Iterable[tuple[int, Tangent]]) -> Tangent:
    """The sum of factor × tangent."""
    total: Tangent = {}
    for factor, tangent in terms:
        if factor == ONE and not total:
            total = dict(tangent)
            continue
        for direction, slope in tangent.items():
            slope = graph.add(total.get(direction, ZERO), graph.mul(factor, slope))
            if slope == ZERO:
                total.pop(direction, None)
            else:
                total[direction] = slope
    return total


def weighted_sum(graph: Graph, *terms: tuple[int, Dual]) -> Dual:
    value = ZERO
    for factor, (term, _) in terms:
        value = graph.add(value, graph.mul(factor, term))
    return value, combination(graph, ((factor, tangent) for factor, (_, tangent) in terms))


def differentiate(graph: Graph, expression: Expression, bound: Mapping[Leaf, Dual]) -> list[Dual]:
    """The outputs of `expression` and their tangents. Leaves that are not bound stay leaves."""
    duals: list[Dual] = []
    for operation, arguments, number in expression.nodes:
        if arguments:
            values = [duals[a][0] for a in arguments]
            tangents = [duals[a][1] for a in arguments]
            result = graph.apply(operation, *values)
            moves = any(tangents) and operation not in _FLAT
            duals.append(
                (result, _tangent(graph, operation, values, tangents, result) if moves else {})
            )
        elif operation == "constant":
            duals.append((graph.constant(number), {}))
        else:
            leaf = (operation, int(number))
            duals.append(bound.get(leaf) or (graph.leaf(*leaf), {}))
    return [duals[index] for index in expression.outputs]


def _tangent(
    graph: Graph, operation: str, values: list[int], tangents: list[Tangent], result: int
) -> Tangent:
    if operation == "select":
        # Choosing, not multiplying by 0 and 1, keeps out a NaN in the branch that is not taken.
        _, first, second = tangents
        return {
            d: graph.select(values[0], first.get(d, ZERO), second.get(d, ZERO))
            for d in first | second
        }
    if operation in _ON_ARRAYS:
        slopes = _ON_ARRAYS[operation](graph, values, tangents)
        return {direction: slope for direction, slope in slopes.items() if slope != ZERO}
    if operation == "mul" and values[0] == values[1] and tangents[0] is tangents[1]:
        return combination(graph, [(graph.add(values[0], values[0]), tangents[0])])
    terms = []
    for position, tangent in enumerate(tangents):
        if not tangent:
            continue
        partial = _partial(graph, operation, position, values[0], values[-1], result)
        if operation in _STEEP:
            tangent = {
                d: graph.select(graph.apply("eq", slope, ZERO), ZERO, graph.mul(partial, slope))
                for d, slope in tangent.items()
            }
            partial = ONE
        terms.append((partial, tangent))
    return combination(graph, terms)


def _of_array(graph: Graph, values: list[int], tangents: list[Tangent]) -> Tangent:
    columns: dict[Hashable, list[int]] = defaultdict(lambda: [ZERO] * len(values))
    for i, tangent in enumerate(tangents):
        for direction, slope in tangent.items():
            columns[direction][i] = slope
    return {direction: graph.array(column) for direction, column in columns.items()}


def _of_entry(graph: Graph, values: list[int], tangents: list[Tangent]) -> Tangent:
    index = values[1]

    def along(slopes: int) -> int:
        # Each value of an estimated table is a direction, in which no other value moves.
        if index not in graph.constants and len(moved := graph.nonzero(slopes).nonzero()[0]) == 1:
            chosen = graph.apply("eq", index, graph.constant(moved[0]))
            return graph.select(chosen, graph.at(slopes, moved[0]), ZERO)
        return graph.entry(slopes, index)

    return {direction: along(slopes) for direction, slopes in tangents[0].items()}


def _of_product(graph: Graph, values: list[int], tangents: list[Tangent]) -> Tangent:
    total = {d: graph.product(slopes, values[1]) for d, slopes in tangents[0].items()}
    for direction, slopes in tangents[1].items():
        term = graph.product(values[0], slopes)
        if (other := total.get(direction)) is not None:
            rows = range(graph.length(term))
            term = graph.array([graph.add(graph.at(other, i), graph.at(term, i)) for i in rows])
        total[direction] = term
    return total


_ON_ARRAYS = {"array": _of_array, "entry": _of_entry, "product": _of_product}


def _partial(graph: Graph, operation: str, position: int, a: int, b: int, result: int) -> int:
    """The derivative of `result` = operation(a) or operation(a, b) by one argument."""
    add, sub, mul, neg = graph.add, graph.sub, graph.mul, graph.neg
    apply, constant = graph.apply, graph.constant

    def inverse(value: int) -> int:
        return graph.div(ONE, value)

    def unless_zero(test: int, value: int) -> int:
        return graph.select(apply("eq", test, ZERO), ZERO, value)

    def sign(value: int) -> int:
        return unless_zero(value, apply("copysign", ONE, value))

    match operation, position:
        case ("add" | "unfused_add", _) | ("sub" | "fmod", 0):
            return ONE
        case "sub" | "neg", _:
            return neg(ONE)
        case "mul", _:
            return a if position else b
        case "div", _:
            return neg(mul(result, inverse(b))) if position else inverse(b)
        case "power", 0:
            return unless_zero(b, mul(b, graph.power(a, sub(b, ONE))))
        case "power", 1:
            return unless_zero(result, mul(result, apply("log", a)))
        case "fmod", 1:
            return apply("rint", graph.div(sub(result, a), b))
        case "copysign", _:
            return ZERO if position else mul(sign(a), apply("copysign", ONE, b))
        case "arctan2", _:
            square = add(mul(a, a), mul(b, b))
            return mul(neg(a) if position else b, unless_zero(square, inverse(square)))
        case "hypot", _:
            return mul(b if position else a, unless_zero(result, inverse(result)))
        case "fabs", _:
            return sign(a)
        case "sqrt", _:
            return graph.div(constant(0.5), result)
        case "cbrt", _:
            return graph.div(constant(1 / 3), mul(result, result))
        case "sin", _:
            return apply("cos", a)
        case "cos", _:
            return neg(apply("sin", a))
        case "tan", _:
            return add(ONE, mul(result, result))
        case "sinh", _:
            return apply("cosh", a)
        case "cosh", _:
            return apply("sinh", a)
        case "tanh", _:
            return sub(ONE, mul(result, result))
        case "exp", _:
            return result
        case "expm1", _:
            return apply("exp", a)
        case "log" | "log2" | "log10", _:
            base = {"log": math.e, "log2": 2, "log10": 10}[operation]
            return graph.div(constant(1 / math.log(base)), a)
        case "log1p", _:
            return inverse(add(ONE, a))
        case "arcsin" | "arccos", _:
            slope = inverse(apply("sqrt", mul(sub(ONE, a), add(ONE, a))))
            return slope if operation == "arcsin" else neg(slope)
        case "arctan", _:
            return inverse(add(ONE, mul(a, a)))
        case "arcsinh", _:
            return inverse(apply("sqrt", add(ONE, mul(a, a))))
        case "arccosh", _:
            return inverse(apply("sqrt", mul(sub(a, ONE), add(a, ONE))))
        case "arctanh", _:
            return inverse(mul(sub(ONE, a), add(ONE, a)))
        case "erf" | "erfc", _:
            height = (2 if operation == "erf" else -2) / math.sqrt(math.pi)
            return mul(constant(height), apply("exp", neg(mul(a, a))))
    raise NotImplementedError(operation)
