"""An expression and its Jacobians as one native function, which takes a stage per SIMD lane.

Where it is short enough, every nonzero derivative is straight-line code. Otherwise the code
holds one directional derivative of one step, in loops over the directions and the steps.
"""

from collections.abc import Container, Iterator

import numpy as np

from fastmhe._codegen.layout import padded
from fastmhe._model.derivatives import Dual
from fastmhe._model.graph import CONDITIONS, ZERO, Graph
from fastmhe._model.llvm.arithmetic import SCRATCH, Workspace
from fastmhe._model.llvm.ir import Function, Module
from fastmhe._model.llvm.lanes import Batch
from fastmhe._model.tasks import (
    Rows,
    Task,
    by_variable,
    chained,
    one_round,
    result_rows,
    seeds_of,
    shared_values,
    straight_line,
)

# Up to these amounts of work, scalar code and then half-width vectors are the fastest.
_MOST_SCALAR_WORK, _MOST_NARROW_WORK = 16, 1000
_COSTS = dict.fromkeys(("add", "unfused_add", "sub", "mul", "fabs", "select", *CONDITIONS), 1)
_COSTS |= {"neg": 0, "div": 8, "sqrt": 8}


def emit(task: Task, width: int) -> Module:
    """The code, for a CPU whose vectors hold `width` doubles."""
    graph, rows = straight_line(task)
    if rows is None:
        return _in_lanes(Module(width), graph, task, None)
    work = _work(graph, rows)
    if work <= _MOST_SCALAR_WORK:
        return _stage_by_stage(graph, task, rows)
    return _in_lanes(
        Module(min(width, 4) if work <= _MOST_NARROW_WORK else width), graph, task, rows
    )


def _work(graph: Graph, rows: Rows) -> int:
    """Roughly how many instructions the arithmetic takes."""
    nodes = (graph.nodes[node] for node in graph.needed(chained(list(rows.values()))))
    return sum(_COSTS.get(operation, 20) for operation, arguments, _ in nodes if arguments)


def _in_lanes(module: Module, graph: Graph, task: Task, rows: Rows | None) -> Module:
    workspace, code = Workspace(module, graph), module.stage_function()
    with code.loop("%count", module.width) as first:
        batch = Batch(workspace, code, first)
        for array, stride, nodes in _arguments(graph, task, task.tables):
            batch.read(array, stride, nodes)
        if task.tables:
            column = {leaf: i for i, leaf in enumerate(task.known)}
            batch.keep_known_rows()
            for leaves in task.tables.values():
                node = graph.array([graph.leaf(*leaf) for leaf in leaves])
                workspace.arrays[node] = np.array([column[leaf] for leaf in leaves], np.int64)
        rows = rows or result_rows(graph, task, _looped(workspace, code, task))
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


def _arguments(
    graph: Graph, task: Task, unread: Container[int] = ()
) -> Iterator[tuple[str, int | str, list[int | None]]]:
    """Each argument array, its stride, and the leaf to take from each column, if any."""
    nodes, outputs = task.expression.nodes, task.expression.outputs
    read = {a for i, (_, arguments, _) in enumerate(nodes) if i not in unread for a in arguments}
    used = {nodes[i][::2] for i in read.union(outputs) if not nodes[i][1]}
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


def _looped(workspace: Workspace, code: Function, task: Task) -> list[Dual]:
    graph, width = workspace.graph, workspace.module.width
    size, directions = len(task.expression.outputs), task.directions
    rounds, length = task.rounds, size * (3 if task.by_stage else 1)

    def placed(kind: str, count: int, base: str, start: int) -> list[int]:
        nodes = [graph.leaf(kind, i) for i in range(count)]
        workspace.homes.update({node: (base, start + i) for i, node in enumerate(nodes)})
        return nodes

    def slot(index: int) -> str:
        return workspace.pointer(code, (SCRATCH, index))

    state, following = workspace.reserve(length), workspace.reserve(length)
    tangents = [workspace.reserve(directions * length) for _ in range(2 if task.substeps else 1)]
    phase, colour = placed("counter", 2, SCRATCH, workspace.reserve(2))
    seeds = seeds_of(graph, task, colour)
    carried: list[Dual] = [
        (value, {0: slope})
        for value, slope in zip(
            placed("state", length, SCRATCH, state), placed("slope", length, "%old", 0), strict=True
        )
    ]
    results = one_round(graph, task, seeds, carried, phase)
    if task.substeps:
        starts = [(graph.leaf("x", i % size), (SCRATCH, state + i)) for i in range(length)]
        workspace.compute(code, stores=starts)

    def count(counter: int, number: str) -> None:
        real = code.broadcast(code.let(f"sitofp i64 {number} to double"))
        code.store(real, workspace.pointer(code, workspace.homes[counter]))

    def column(block: str, direction: str) -> str:
        return code.offset(block, code.times(direction, length * width))

    if task.substeps:
        with code.loop(directions) as direction:
            count(colour, direction)
            first = column(slot(tangents[0]), direction)
            stores = [(seed, ("%new", i)) for i, seed in enumerate(seeds[:size])]
            workspace.compute(code, stores=stores, pointers={"%new": first})
            for start in range(size, length, size):
                code.copy(code.offset(first, start * width), first, size * width)
    slopes = [tangent.get(0, ZERO) for _, tangent in results]
    shared = shared_values(graph, slopes, {colour, *(tangent[0] for _, tangent in carried)})
    with code.loop(rounds) as turn:
        count(phase, code.let(f"and i64 {turn}, 3"))
        ends = [(value, (SCRATCH, following + i)) for i, (value, _) in enumerate(results)]
        workspace.compute(code, shared, ends)
        odd, blocks = code.let(f"trunc i64 {turn} to i1"), (slot(tangents[0]), slot(tangents[-1]))
        old, new = (
            code.let(f"select i1 {odd}, ptr {b}, ptr {a}") for a, b in (blocks, blocks[::-1])
        )
        with code.loop(directions) as direction:
            count(colour, direction)
            pointers = {"%old": column(old, direction), "%new": column(new, direction)}
            stores = [(slope, ("%new", i)) for i, slope in enumerate(slopes)]
            workspace.compute(code, stores=stores, pointers=pointers)
        code.copy(slot(state), slot(following), length * width)
    final = placed("final", directions * length, SCRATCH, tangents[rounds % len(tangents)])
    return by_variable(task, [value for value, _ in carried], final)
