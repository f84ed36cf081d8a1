"""An expression and its Jacobians as one native function, which takes a stage per SIMD lane.

Where it is short enough, every nonzero derivative is straight-line code. Otherwise the code
holds one directional derivative of one step, in loops over the directions and the steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmhe._codegen.layout import padded
from fastmhe._model import runge_kutta
from fastmhe._model.derivatives import Dual, differentiate
from fastmhe._model.graph import CONDITIONS, ONE, ZERO, Expression, Graph, GraphTooLarge, Leaf
from fastmhe._model.llvm.arithmetic import SCRATCH, Workspace
from fastmhe._model.llvm.ir import Function, Module
from fastmhe._model.llvm.lanes import Batch

# Straight-line code may have this many operations, and this many more per operation traced.
_UNROLLED_BASE, _UNROLLED_FACTOR, _UNROLLED_MOST = 2_000, 30, 30_000
# A longer rate is compiled once, not once for each of the four stages.
_LONGEST_REPEATED_RATE = 1_000
# Dense products take the same time in any form, so the shortest code is chosen sooner.
_UNROLLED_MOST_WITH_PRODUCTS, _LONGEST_REPEATED_RATE_WITH_PRODUCTS = 4_000, 300
# Up to these amounts of work, scalar code and then half-width vectors are the fastest.
_MOST_SCALAR_WORK, _MOST_NARROW_WORK = 16, 1000
_COSTS = dict.fromkeys(("add", "unfused_add", "sub", "mul", "fabs", "select", *CONDITIONS), 1)
_COSTS |= {"neg": 0, "div": 8, "sqrt": 8}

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
    def has_products(self) -> bool:
        return any(operation == "product" for operation, _, _ in self.expression.nodes)


def emit(task: Task, width: int) -> Module:
    """The code, for a CPU whose vectors hold `width` doubles."""
    try:
        graph = Graph(_unrolled_limit(task))
        results = _unrolled(graph, task)
        graph.limit = math.inf
    except GraphTooLarge:
        return _in_lanes(Module(width), Graph(), task, None)
    rows = _rows(graph, task, results)
    work = _work(graph, rows)
    if work <= _MOST_SCALAR_WORK:
        return _stage_by_stage(graph, task, rows)
    return _in_lanes(
        Module(min(width, 4) if work <= _MOST_NARROW_WORK else width), graph, task, rows
    )


def _work(graph: Graph, rows: Rows) -> int:
    """Roughly how many instructions the arithmetic takes."""
    nodes = (graph.nodes[node] for node in graph.needed(_chained(list(rows.values()))))
    return sum(_COSTS.get(operation, 20) for operation, arguments, _ in nodes if arguments)


def _in_lanes(module: Module, graph: Graph, task: Task, rows: Rows | None) -> Module:
    workspace, code = Workspace(module, graph), module.stage_function()
    with code.loop("%count", module.width) as first:
        batch = Batch(workspace, code, first)
        for array, stride, nodes in _arguments(graph, task):
            batch.read(array, stride, nodes)
        rows = rows or _rows(graph, task, _looped(workspace, code, task))
        workspace.compute(code, [node for row in rows.values() for node in batch.stored(row)])
        for array, row in rows.items():
            batch.write(array, row)
    return module


def _stage_by_stage(graph: Graph, task: Task, rows: Rows) -> Module:
    """Scalar code, for so little arithmetic that moving it into lanes would not pay."""
    module = Module(1)
    workspace, code = Workspace(module, graph), module.stage_function()
    with code.loop("%count") as k:
        pointers, stores = {}, []
        for array, stride, nodes in _arguments(graph, task):
            pointers[array] = code.offset(array, code.times(k, stride))
            workspace.homes |= {n: (array, i) for i, n in enumerate(nodes) if n is not None}
        for array, row in rows.items():
            pointers[array] = code.offset(array, code.times(k, f"{array}_stride"))
            constants = np.array([graph.constants.get(node, 0.0) for node in row])
            written = {ZERO}
            if np.count_nonzero(constants) > len(row) / 16:
                code.copy(pointers[array], module.table(constants), len(row))
                written = set(graph.constants)
            elif ZERO in row:
                code.clear(pointers[array], len(row))
            stores += [(node, (array, i)) for i, node in enumerate(row) if node not in written]
        workspace.compute(code, stores=stores, pointers=pointers)
    return module


def _unrolled_limit(task: Task) -> int:
    most = _UNROLLED_MOST_WITH_PRODUCTS if task.has_products else _UNROLLED_MOST
    limit = max(min(_UNROLLED_BASE + _UNROLLED_FACTOR * task.size, most), 3 * task.size)
    return limit + len(task.expression.nodes) - task.size


def _arguments(graph: Graph, task: Task) -> Iterator[tuple[str, int | str, list[int | None]]]:
    """Each argument array, its stride, and the leaf to take from each column, if any."""
    used = set(task.expression.leaves())
    if task.dynamics:
        used.update(leaf for leaf in task.unknowns if task.substeps or leaf[0] == "p")
    if task.substeps:
        used.add(("dt", 0))
    for array, stride, leaves in (
        ("%x", padded(len(task.unknowns)), task.unknowns),
        ("%w", "%w_stride", task.noises),
        ("%known", "%known_stride", task.known),
    ):
        yield array, stride, [graph.leaf(*leaf) if leaf in used else None for leaf in leaves]
        used.difference_update(leaves)


def _rows(graph: Graph, task: Task, results: list[Dual]) -> Rows:
    """A stage's row of each result array. Directions are numbered as `task.variables`."""
    n = len(task.unknowns)
    padding = [ZERO] * (padded(n) - n)
    if not task.dynamics:
        rows = [[tangent.get(j, ZERO) for j in range(n)] + padding for _, tangent in results]
        return {"%value": [value for value, _ in results], "%jacobian": _chained(rows)}
    results = results + [(graph.leaf(*task.unknowns[j]), {j: ONE}) for j in range(len(results), n)]
    columns = [
        [tangent.get(j, ZERO) for _, tangent in results] + padding
        for j in range(len(task.variables))
    ]
    return {
        "%value": [value for value, _ in results] + padding,
        "%jacobian": _chained(columns[:n]),
        "%noise_jacobian": _chained(columns[n:]),
    }


def _chained(pieces: list[list[int]]) -> list[int]:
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


def _looped(workspace: Workspace, code: Function, task: Task) -> list[Dual]:
    graph, width = workspace.graph, workspace.module.width
    size, directions = len(task.expression.outputs), len(task.variables)
    longest = _LONGEST_REPEATED_RATE_WITH_PRODUCTS if task.has_products else math.inf
    by_stage = task.substeps > 0 and task.size > min(_LONGEST_REPEATED_RATE, longest)
    rounds = max(task.substeps, 1) * (4 if by_stage else 1)
    length = size * (3 if by_stage else 1)

    def placed(kind: str, count: int, base: str, start: int) -> list[int]:
        nodes = [graph.leaf(kind, i) for i in range(count)]
        workspace.homes.update({node: (base, start + i) for i, node in enumerate(nodes)})
        return nodes

    def slot(index: int) -> str:
        return workspace.pointer(code, (SCRATCH, index))

    # The direction is the stretch of a vector that is zero but for a one in the middle.
    unit = workspace.reserve(2 * directions)
    state, following = workspace.reserve(length), workspace.reserve(length)
    tangents = [workspace.reserve(directions * length) for _ in range(2 if task.substeps else 1)]
    seeds = placed("seed", directions, "%seed", 0)
    (phase,) = placed("phase", 1, SCRATCH, workspace.reserve(1))
    carried: list[Dual] = [
        (value, {0: slope})
        for value, slope in zip(
            placed("state", length, SCRATCH, state), placed("slope", length, "%old", 0), strict=True
        )
    ]
    bound: dict[Leaf, Dual] = {
        leaf: (graph.leaf(*leaf), {0: seed})
        for leaf, seed in zip(task.variables, seeds, strict=True)
    }
    code.store(1.0, slot(unit + directions))
    if task.substeps:
        rate = runge_kutta.Rate(graph, task.expression, bound, local=_jacobian_is_sparse(task))
        if by_stage:
            results = runge_kutta.quarter_step(rate, carried, _step_length(graph, task), phase)
        else:
            results = runge_kutta.step(rate, carried, _step_length(graph, task))
        starts = [(graph.leaf("x", i % size), (SCRATCH, state + i)) for i in range(length)]
        workspace.compute(code, stores=starts)
    else:
        results = differentiate(graph, task.expression, bound)

    def seed_of(direction: str) -> str:
        back = code.let(f"sub i64 {unit + directions}, {direction}")
        return code.offset(SCRATCH, back, workspace.module.real)

    def column(block: str, direction: str) -> str:
        return code.offset(block, code.times(direction, length * width))

    if task.substeps:
        with code.loop(directions) as direction:
            for start in range(0, length, size):
                target = code.offset(column(slot(tangents[0]), direction), start * width)
                code.copy(target, seed_of(direction), size * width)
    slopes = [tangent.get(0, ZERO) for _, tangent in results]
    shared = _shared(graph, slopes, {*seeds, *(tangent[0] for _, tangent in carried)})
    with code.loop(rounds) as turn:
        number = code.let(f"sitofp i64 {code.let(f'and i64 {turn}, 3')} to double")
        code.store(code.broadcast(number), workspace.pointer(code, workspace.homes[phase]))
        ends = [(value, (SCRATCH, following + i)) for i, (value, _) in enumerate(results)]
        workspace.compute(code, shared, ends)
        odd, blocks = code.let(f"trunc i64 {turn} to i1"), (slot(tangents[0]), slot(tangents[-1]))
        old, new = (
            code.let(f"select i1 {odd}, ptr {b}, ptr {a}") for a, b in (blocks, blocks[::-1])
        )
        with code.loop(directions) as direction:
            pointers = {"%seed": seed_of(direction), "%old": column(old, direction)}
            pointers["%new"] = column(new, direction)
            stores = [(slope, ("%new", i)) for i, slope in enumerate(slopes)]
            workspace.compute(code, stores=stores, pointers=pointers)
        code.copy(slot(state), slot(following), length * width)
    final = placed("final", directions * length, SCRATCH, tangents[rounds % len(tangents)])
    return [(carried[i][0], dict(enumerate(final[i::length]))) for i in range(size)]


def _shared(graph: Graph, slopes: list[int], directional: set[int]) -> list[int]:
    """The values that `slopes` use and that are the same in every direction."""
    shared: list[int] = []
    for node in graph.needed(slopes):
        arguments = graph.nodes[node][1]
        if any(argument in directional for argument in arguments):
            directional.add(node)
            shared += arguments
    return [n for n in shared + slopes if n not in directional and n not in graph.constants]
