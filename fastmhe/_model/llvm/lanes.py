"""Moves numbers between the callers' layout, a row per stage, and ours, a lane per stage."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastmhe._model.llvm.arithmetic import SCRATCH, Values, Workspace
from fastmhe._model.llvm.ir import Function, Operand, literal

# Longer runs of the same step become a loop over a table.
_UNROLLED = 6


class Batch:
    """The stages from `first` on, one per lane. Spare lanes repeat the last stage."""

    def __init__(self, workspace: Workspace, code: Function, first: str) -> None:
        self._workspace, self._code, self._width = workspace, code, code.module.width
        self._first = first
        last = code.let("sub nsw i64 %count, 1")
        self._stages = [first] + [
            self._least(code.let(f"add nsw i64 {first}, {lane}"), last)
            for lane in range(1, self._width)
        ]

    def _least(self, a: int | str, b: int | str) -> str:
        return self._code.call("llvm.smin.i64", "i64", ("i64", a), ("i64", b))

    def _rows(self, array: str, stride: int | str) -> list[str]:
        return [self._code.offset(array, self._code.times(k, stride)) for k in self._stages]

    def _table(self, rows: Sequence[Sequence[int]]) -> Iterator[Sequence[int | str]]:
        """Each row of integers in turn, at compile time or in a loop at run time."""
        code = self._code
        if len(rows) <= _UNROLLED:
            yield from rows
            return
        table, length = code.module.table(np.array(rows, np.int64)), len(rows[0])
        with code.loop(len(rows) * length, length) as start:
            row = code.offset(table, start, "i64")
            yield [code.load(code.offset(row, i, "i64"), "i64") for i in range(length)]

    def read(self, array: str, stride: int | str, nodes: Sequence[int | None]) -> None:
        """Give the columns of `array` a home as these nodes, but for those that are None."""
        code, workspace, width = self._code, self._workspace, self._width
        pairs: list[tuple[int, int]] = []
        singles: list[tuple[int, int]] = []
        for column, node in enumerate(nodes):
            if node is not None:
                slot = workspace.reserve(1)
                workspace.homes[node] = (SCRATCH, slot)
                if singles and singles[-1][0] == column - 1:
                    pairs.append(singles.pop())
                else:
                    singles.append((column, slot))
        rows = self._rows(array, stride)
        for index, place in self._table(pairs):
            loaded = [code.load(code.offset(row, index), "<2 x double>") for row in rows]
            even, odd = self._joined(loaded[::2]), self._joined(loaded[1::2])
            target = code.offset(SCRATCH, place, code.module.real)
            for side in (0, 1):
                picks = [i - i % 2 + side + i % 2 * width for i in range(width)]
                code.store(code.shuffle(even, odd, picks), code.offset(target, side * width))
        for index, place in self._table(singles):
            vector = "poison"
            for lane, row in enumerate(rows):
                item = code.load(code.offset(row, index), "double")
                vector = code.let(
                    f"insertelement {code.module.real} {vector}, double {item}, i32 {lane}"
                )
            code.store(vector, code.offset(SCRATCH, place, code.module.real))

    def keep_known_rows(self) -> None:
        """Note where each lane's known values are, for tables that are looked up in place."""
        slot = self._workspace.known_rows = self._workspace.reserve(1)
        for lane, row in enumerate(self._rows("%known", "%known_stride")):
            self._code.store(row, self._code.offset(SCRATCH, slot * self._width + lane), "ptr")

    def _joined(self, pieces: list[str]) -> str:
        length = 2
        while len(pieces) > 1:
            pieces = [
                self._code.shuffle(a, b, range(2 * length), length)
                for a, b in zip(pieces[::2], pieces[1::2], strict=True)
            ]
            length *= 2
        return pieces[0]

    def blocks(self, entries: Sequence[int]) -> tuple[dict[int, Sequence[int]], ...]:
        """A row's blocks, one vector long, by offset: those that vary, and the constant ones."""
        constants = self._workspace.graph.constants
        varying: dict[int, Sequence[int]] = {}
        fixed: dict[int, Sequence[int]] = {}
        for start in range(0, len(entries), self._width):
            block = entries[start : start + self._width]
            (fixed if all(node in constants for node in block) else varying)[start] = block
        return varying, fixed

    def stored(self, entries: Sequence[int]) -> list[int]:
        """The nodes that need a home before `write`."""
        varying, _ = self.blocks(entries)
        constants = self._workspace.graph.constants if len(varying) <= _UNROLLED else {}
        return [node for block in varying.values() for node in block if node not in constants]

    def write(self, array: str, entries: Sequence[int]) -> None:
        """Make `entries` the row of `array` for each stage."""
        code, workspace, width = self._code, self._workspace, self._width
        varying, fixed = self.blocks(entries)
        if fixed:
            self._write_constants(array, fixed)
        rows = self._rows(array, f"{array}_stride")
        whole = [start for start, block in varying.items() if len(block) == width]
        if len(whole) > _UNROLLED:
            table = [
                [start, *(workspace.homes[node][1] * width for node in varying.pop(start))]
                for start in whole
            ]
            for offset, *places in self._table(table):
                self._write_block(
                    rows, offset, [code.load(code.offset(SCRATCH, p)) for p in places]
                )
        values = Values(workspace, code, {})
        for start, block in varying.items():
            self._write_block(rows, start, [values.real(node) for node in block])

    def _write_block(self, rows: list[str], offset: int | str, columns: list[Operand]) -> None:
        code, width, length = self._code, self._width, len(columns)
        vectors = code.transposed(columns + ["poison"] * (width - length))
        for row, vector in zip(rows, vectors, strict=True):
            part = vector if length == width else code.shuffle(vector, "poison", range(length))
            code.store(part, code.offset(row, offset), f"<{length} x double>")

    def _write_constants(self, array: str, blocks: dict[int, Sequence[int]]) -> None:
        code, width, constants = self._code, self._width, self._workspace.graph.constants
        numbers = {start: [constants[node] for node in block] for start, block in blocks.items()}
        whole = [start for start, block in numbers.items() if len(block) == width]
        whole = whole if len(whole) > _UNROLLED else []
        distinct: dict[tuple[float, ...], int] = {}
        table = [
            [start, distinct.setdefault(tuple(numbers.pop(start)), len(distinct) * width)]
            for start in whole
        ]
        source = code.module.table(np.array(list(distinct), np.float64))
        remaining = code.let(f"sub nsw i64 %count, {self._first}")
        with code.loop(self._least(remaining, width)) as lane:
            stage = code.let(f"add nsw i64 {self._first}, {lane}")
            row = code.offset(array, code.times(stage, f"{array}_stride"))
            for offset, place in self._table(table):
                code.store(code.load(code.offset(source, place)), code.offset(row, offset))
            for start, block in numbers.items():
                items = ", ".join(f"double {literal(number)}" for number in block)
                code.store(f"<{items}>", code.offset(row, start), f"<{len(block)} x double>")
