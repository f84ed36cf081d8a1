"""A traced function with its Jacobians, as graphs that any back end can print."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmhe._codegen.layout import padded
from fastmhe._model import runge_kutta, sparsity
from fastmhe._model.derivatives import Dual, differentiate
from fastmhe._model.graph import ONE, ZERO, Expression, Graph, GraphTooLarge, Leaf
from fastmhe._model.stage import Traced

# Straight-line code may have this many operations, and this many more per operation traced.
_UNROLLED_BASE, _UNROLLED_FACTOR, _UNROLLED_MOST = 2_000, 30, 30_000
# A longer rate is compiled once, not once for each of the four stages.
_LONGEST_REPEATED_RATE = 1_000
# Dense products take the same time in any form, so the shortest code is chosen sooner.
_UNROLLED_MOST_WITH_PRODUCTS, _LONGEST_REPEATED_RATE_WITH_PRODUCTS = 4_000, 300
_LONGEST_COPIED_TABLE = 16

Rows = dict[str, list[int]]


@dataclass(frozen=True)
class Task:
    """What to compile: the leaves in the rows of z, w and known, and the layout of the results."""

    expression: Expression
    unknowns: Sequence[Leaf]
    noises: Sequence[Leaf]
    known: Sequence[Leaf]
    dynamics: bool = False
    substeps: int = 0

    @property
    def variables(self) -> list[Leaf]:
        return [*self.unknowns, *self.noises]

    @cached_property
    def size(self) -> int:
        """The expression's nodes, less the leaves and constants in arrays, which take no code."""
        nodes = self.expression.nodes
        held = {a for operation, arguments, _ in nodes if operation == "array" for a in arguments}
        return len(nodes) - sum(not nodes[a][1] for a in held)

    @cached_property
    def tables(self) -> dict[int, list[Leaf]]:
        """Long arrays of known values that are only looked up, and so may stay where they are."""
        nodes, known = self.expression.nodes, set(self.known) - set(self.variables)
        factors = {a for name, arguments, _ in nodes if name == "product" for a in arguments}
        arrays = {
            i: [nodes[a][::2] for a in arguments]
            for i, (_, arguments, _) in enumerate(nodes)
            if len(arguments) > _LONGEST_COPIED_TABLE and i not in factors
        }
        return {i: leaves for i, leaves in arrays.items() if known.issuperset(leaves)}

    @cached_property
    def has_products(self) -> bool:
        return any(operation == "product" for operation, _, _ in self.expression.nodes)

    @cached_property
    def pattern(self) -> np.ndarray:
        return sparsity.pattern(self.expression, self.variables, self.substeps)

    @cached_property
    def colours(self) -> list[int]:
        """By variable, the direction of the looped form that moves it."""
        return sparsity.colouring(self.pattern)

    @property
    def directions(self) -> int:
        return max(self.colours, default=-1) + 1

    @property
    def by_stage(self) -> bool:
        """Whether a round of the looped form is one stage of RK4, and not a whole step."""
        longest = _LONGEST_REPEATED_RATE_WITH_PRODUCTS if self.has_products else math.inf
        return self.substeps > 0 and self.size > min(_LONGEST_REPEATED_RATE, longest)

    @property
    def rounds(self) -> int:
        return max(self.substeps, 1) * (4 if self.by_stage else 1)


def task_of(function: Traced, estimated: tuple[str, ...]) -> Task:
    signature = function.signature
    unknowns, others = signature.unknowns(estimated), signature.leaves("w", "z")
    return Task(
        function.expression,
        unknowns if function.dynamics else unknowns + others,
        others if function.dynamics else [],
        signature.known(),
        function.dynamics,
        function.substeps,
    )


def straight_line(task: Task) -> tuple[Graph, Rows | None]:
    """Every nonzero derivative as a node of its own. No rows if that would be too long."""
    try:
        graph = Graph(_unrolled_limit(task))
        results = _unrolled(graph, task)
    except GraphTooLarge:
        return Graph(), None
    graph.limit = math.inf
    return graph, result_rows(graph, task, results)


def seeds_of(graph: Graph, task: Task, direction: int) -> list[int]:
    """Each variable's slope along the direction whose number this node holds."""
    moves = (graph.apply("eq", direction, graph.constant(colour)) for colour in task.colours)
    return [graph.select(condition, ONE, ZERO) for condition in moves]


def by_variable(task: Task, values: Sequence[int], slopes: Sequence[int]) -> list[Dual]:
    """The looped form's results. `slopes` has a run as long as `values` for each direction."""
    starts = [colour * len(values) for colour in task.colours]
    return [
        (values[i], {j: slopes[starts[j] + i] for j in row.nonzero()[0].tolist()})
        for i, row in enumerate(task.pattern)
    ]


def one_round(
    graph: Graph, task: Task, seeds: list[int], carried: list[Dual], phase: int
) -> list[Dual]:
    """The looped form: what a round makes of `carried`, along the direction `seeds`."""
    bound: dict[Leaf, Dual] = {
        leaf: (graph.leaf(*leaf), {0: seed})
        for leaf, seed in zip(task.variables, seeds, strict=True)
    }
    if not task.substeps:
        return differentiate(graph, task.expression, bound)
    rate = runge_kutta.Rate(graph, task.expression, bound, local=_jacobian_is_sparse(task))
    if task.by_stage:
        return runge_kutta.quarter_step(rate, carried, _step_length(graph, task), phase)
    return runge_kutta.step(rate, carried, _step_length(graph, task))


def _unrolled_limit(task: Task) -> int:
    most = _UNROLLED_MOST_WITH_PRODUCTS if task.has_products else _UNROLLED_MOST
    limit = max(min(_UNROLLED_BASE + _UNROLLED_FACTOR * task.size, most), 3 * task.size)
    return limit + len(task.expression.nodes) - task.size


def result_rows(graph: Graph, task: Task, results: list[Dual]) -> Rows:
    """A stage's row of each result array. Directions are numbered as `task.variables`."""
    n = len(task.unknowns)
    padding = [ZERO] * (padded(n) - n)
    if not task.dynamics:
        rows = [[tangent.get(j, ZERO) for j in range(n)] + padding for _, tangent in results]
        return {"%value": [value for value, _ in results], "%jacobian": chained(rows)}
    results = results + [(graph.leaf(*task.unknowns[j]), {j: ONE}) for j in range(len(results), n)]
    columns = [
        [tangent.get(j, ZERO) for _, tangent in results] + padding
        for j in range(len(task.variables))
    ]
    return {
        "%value": [value for value, _ in results] + padding,
        "%jacobian": chained(columns[:n]),
        "%noise_jacobian": chained(columns[n:]),
    }


def chained(pieces: list[list[int]]) -> list[int]:
    return [node for piece in pieces for node in piece]


def _step_length(graph: Graph, task: Task) -> int:
    return graph.div(graph.leaf("dt"), graph.constant(task.substeps))


def _jacobian_is_sparse(task: Task) -> bool:
    """Whether multiplying by the Jacobian is cheaper than going through the expression again."""
    reached = task.expression.reach(task.variables)
    entries = sum(reached[output].bit_count() for output in task.expression.outputs)
    work = sum(mask.bit_count() for mask in reached)
    size = sum(operation != "constant" for operation, _, _ in task.expression.nodes)
    size -= len(task.expression.nodes) - task.size
    return entries <= size and work <= 8 * size


def _unrolled(graph: Graph, task: Task) -> list[Dual]:
    bound: dict[Leaf, Dual] = {
        leaf: (graph.leaf(*leaf), {j: ONE}) for j, leaf in enumerate(task.variables)
    }
    if not task.substeps:
        return differentiate(graph, task.expression, bound)
    rate = runge_kutta.Rate(graph, task.expression, bound, local=_jacobian_is_sparse(task))
    state = [bound[leaf] for leaf in task.unknowns if leaf[0] == "x"]
    for _ in range(task.substeps):
        state = runge_kutta.step(rate, state, _step_length(graph, task))
    return state


def shared_values(graph: Graph, slopes: list[int], directional: set[int]) -> list[int]:
    """The values that `slopes` use and that are the same in every direction."""
    shared: list[int] = []
    for node in graph.needed(slopes):
        arguments = graph.nodes[node][1]
        if any(argument in directional for argument in arguments):
            directional.add(node)
            shared += arguments
    return [n for n in shared + slopes if n not in directional and n not in graph.constants]
