"""The classical Runge-Kutta method and its sensitivities, as graphs."""

from collections.abc import Mapping, Sequence

from fastmhe._model.derivatives import Dual, combination, differentiate, weighted_sum
from fastmhe._model.graph import ONE, ZERO, Expression, Graph, Leaf


class Rate:
    """A right-hand side, with the tangents of the leaves that stay the same over a step."""

    def __init__(
        self, graph: Graph, expression: Expression, held: Mapping[Leaf, Dual], *, local: bool
    ) -> None:
        """With `local`, form the rate's own Jacobian once and apply it to all directions."""
        self.graph, self._expression, self._held, self._local = graph, expression, held, local

    def __call__(self, point: Sequence[Dual], scale: int) -> list[Dual]:
        graph = self.graph
        bound = {**self._held, **{("x", i): dual for i, dual in enumerate(point)}}
        if not self._local:
            rates = differentiate(graph, self._expression, bound)
            return [weighted_sum(graph, (scale, rate)) for rate in rates]
        seeds: dict[Leaf, Dual] = {leaf: (value, {leaf: ONE}) for leaf, (value, _) in bound.items()}
        tangents: dict[object, dict] = {leaf: tangent for leaf, (_, tangent) in bound.items()}
        return [
            (
                graph.mul(scale, value),
                combination(graph, ((graph.mul(scale, d), tangents[k]) for k, d in row.items())),
            )
            for value, row in differentiate(graph, self._expression, seeds)
        ]


def step(rate: Rate, start: Sequence[Dual], length: int) -> list[Dual]:
    graph = rate.graph
    moves, point = [], start
    for fraction in (1 / 2, 1 / 2, 1, 1 / 6):
        moves.append(rate(point, graph.mul(graph.constant(fraction), length)))
        point = [
            weighted_sum(graph, (ONE, x), (ONE, move))
            for x, move in zip(start, moves[-1], strict=True)
        ]
    two, third = graph.constant(2), graph.constant(1 / 3)
    end = []
    for x, a, b, c, d in zip(start, *moves, strict=True):
        early = weighted_sum(graph, (ONE, a), (two, b), (ONE, c))
        end.append(weighted_sum(graph, (ONE, d), (third, early), (ONE, x)))
    return end


def quarter_step(rate: Rate, carried: Sequence[Dual], length: int, phase: int) -> list[Dual]:
    """Stage `phase` (0 to 3) of a step, on (running sum, start, point): a quarter of the code."""
    graph, size = rate.graph, len(carried) // 3
    total, start, point = (carried[i * size : (i + 1) * size] for i in range(3))

    def by_phase(*numbers: float) -> int:
        chosen = ZERO
        for i, number in enumerate(numbers):
            now = graph.apply("eq", phase, graph.constant(i))
            chosen = graph.select(now, graph.constant(number), chosen)
        return chosen

    last = by_phase(0, 0, 0, 1)

    def at_end(a: Dual, b: Dual) -> Dual:
        tangent = {d: graph.select(last, a[1].get(d, ZERO), b[1].get(d, ZERO)) for d in a[1] | b[1]}
        return graph.select(last, a[0], b[0]), tangent

    weight, reach = by_phase(1 / 6, 1 / 3, 1 / 3, 1 / 6), by_phase(1 / 2, 1 / 2, 1, 0)
    moves = rate(point, length)
    total = [weighted_sum(graph, (ONE, x), (weight, k)) for x, k in zip(total, moves, strict=True)]
    start = [at_end(new, old) for new, old in zip(total, start, strict=True)]
    point = [weighted_sum(graph, (ONE, x), (reach, k)) for x, k in zip(start, moves, strict=True)]
    return [*total, *start, *point]
