"""Lookups and matrix products, which read arrays from memory in place of holding them as code."""

from dataclasses import dataclass

import numpy as np

from fastmhe._model.llvm.ir import Function, Operand

# Rows that are summed at once: enough to hide an addition's latency, few enough for 16 registers.
_PANEL = 8
# A matrix seldom stays in the first cache, so it is fetched this many bytes ahead.
_AHEAD = 512
# Choosing among this many numbers takes less time than a gather.
_MOST_CHOSEN = 12

# An array is doubles, which all lanes share; or the int32 offsets of its vectors in the scratch;
# or, for a lookup only, the int64 columns of its entries in the rows of known values.
Stored = np.ndarray


@dataclass(frozen=True)
class Panels:
    """A matrix's rows in groups, each group stored column by column."""

    count: int
    height: int

    @classmethod
    def of(cls, matrix: Stored, columns: int, width: int) -> "Panels":
        unit = width if matrix.dtype == float else 1  # a shared matrix is read by whole vectors
        units, most = -(-len(matrix) // (columns * unit)), max(_PANEL // unit, 2)
        count = -(-units // most)
        return cls(count, unit * -(-units // count))

    @property
    def rows(self) -> int:
        """The last row is repeated to fill the last group."""
        return self.count * self.height

    def packed(self, matrix: Stored) -> Stored:
        filled = matrix[np.minimum(np.arange(self.rows), len(matrix) - 1)]
        return filled.reshape(self.count, self.height, -1).transpose(0, 2, 1)


def entry(code: Function, base: str, array: Stored, index: Operand) -> str:
    """Each lane's own entry. `base` is the scratch, or points to the lanes' known rows."""
    module, last = code.module, float(len(array) - 1)
    if array.dtype == float and 1 < len(array) <= _MOST_CHOSEN:
        chosen = array[0]
        for i in range(1, len(array)):
            chosen = code.select(code.binary("fcmp oge", index, float(i)), array[i], chosen)
        return chosen
    index = code.select(code.binary("fcmp ogt", index, 0.0), index, 0.0)
    index = code.select(code.binary("fcmp olt", index, last), index, last)
    whole = f"<{module.width} x i32>"
    place = code.let(f"fptosi {module.real} {index} to {whole}")
    table = f"ptr {module.table(array if array.dtype == float else array.astype(np.int32))}"
    if array.dtype == float:
        return _gather(code, table, place, "double")
    place, pointers = _gather(code, table, place, "i32"), f"<{module.width} x ptr>"
    if array.dtype == np.int64:
        return _gather(code, f"{pointers} {code.load(base, pointers)}", place, "double")
    lanes = ", ".join(f"i32 {lane}" for lane in range(module.width))
    return _gather(code, f"ptr {base}", code.let(f"add {whole} {place}, <{lanes}>"), "double")


def _gather(code: Function, base: str, places: str, kind: str) -> str:
    width = code.module.width
    pointers = code.let(f"getelementptr {kind}, {base}, <{width} x i32> {places}")
    name = f"llvm.masked.gather.v{width}{kind.replace('double', 'f64')}.v{width}p0"
    result, everywhere = f"<{width} x {kind}>", (code.module.mask, "splat (i1 1)")
    arguments = (f"<{width} x ptr>", pointers), ("i32", 4), everywhere, (result, "poison")
    return code.call(name, result, *arguments)


def product(
    code: Function, scratch: str, matrix: Stored, vector: Stored, target: str, *, finite: bool
) -> None:
    """Writes `Panels.rows` vectors from `target` on.

    Columns of a `finite` matrix are skipped where the vector is zero, as most derivatives are.
    """
    module, panels = code.module, Panels.of(matrix, len(vector), code.module.width)
    kinds = ["double" if array.dtype == float else "i32" for array in (matrix, vector)]
    name = ".".join(map(str, ("product", panels.rows, len(vector), *kinds, finite)))
    if name not in module.functions:
        kernel = module.function(name, "ptr %scratch, ptr %matrix, ptr %vector, ptr %target")
        _multiply(kernel, panels, kinds[0], *_terms(kernel, len(vector), kinds[1], finite))
    tables = map(module.table, (panels.packed(matrix.reshape(-1, len(vector))), vector))
    code.do(f"call void @{name}({', '.join(f'ptr {p}' for p in (scratch, *tables, target))})")


def _read(code: Function, array: str, index: int | str, kind: str) -> str:
    item = code.load(code.offset(array, index, kind), kind)
    if kind == "double":
        return code.broadcast(item)
    return code.load(code.offset("%scratch", code.let(f"zext i32 {item} to i64")))


def _terms(code: Function, columns: int, kind: str, skip: bool) -> tuple[int, str, str, str]:
    """The number of columns, and of those that count; the list of these, and of their factors."""
    module = code.module
    listed = code.let(f"alloca i64, i64 {columns}")
    factors = code.offset("%scratch", module.scratch)
    module.scratch += columns * module.width

    def list_column(j: str, counted: list[str]) -> list[str]:
        (count,), factor, counts = counted, _read(code, "%vector", j, kind), "1"
        code.store(j, code.offset(listed, count, "i64"), "i64")
        code.store(factor, code.offset(factors, count, module.real))
        if skip:
            moves = (module.mask, code.binary("fcmp une", factor, 0.0))
            anywhere = code.call(f"llvm.vector.reduce.or.v{module.width}i1", "i1", moves)
            counts = code.let(f"zext i1 {anywhere} to i64")
        return [code.let(f"add i64 {count}, {counts}")]

    return columns, code.accumulate(columns, 1, list_column, "i64")[0], listed, factors


def _multiply(
    code: Function, panels: Panels, kind: str, columns: int, count: str, listed: str, factors: str
) -> None:
    """A shared matrix's sums run along its rows, one set for each lane, which takes fewer loads."""
    real, width = code.module.real, code.module.width
    with code.loop(panels.rows, panels.height) as row:
        panel = code.offset("%matrix", code.times(row, columns), kind)

        # If no column counts, this still runs once, on the last and its factor of zero.
        def add_column(term: str, sums: list[str]) -> list[str]:
            j = code.load(code.offset(listed, term, "i64"), "i64")
            column = code.offset(panel, code.times(j, panels.height), kind)
            ahead, for_reading = code.offset(column, _AHEAD, "i8"), [("i32", i) for i in (0, 3, 1)]
            code.call("llvm.prefetch.p0", "void", ("ptr", ahead), *for_reading)
            factor = code.offset(factors, term, real)
            if kind != "double":
                lanes = code.load(factor)
                return [
                    code.intrinsic("fmuladd", _read(code, column, i, kind), lanes, total)
                    for i, total in enumerate(sums)
                ]
            entries = {i: code.load(code.offset(column, i)) for i in range(0, len(sums), width)}
            added = list(sums)
            for lane in range(width):
                own = _read(code, factor, lane, kind)
                for i, vector in entries.items():
                    added[i + lane] = code.intrinsic("fmuladd", vector, own, sums[i + lane])
            return added

        first = code.offset("%target", row, real)
        totals: list[Operand] = [*code.accumulate(count, panels.height, add_column)]
        for i in range(0, panels.height if kind == "double" else 0, width):
            totals[i : i + width] = code.transposed(totals[i : i + width])
        for i, total in enumerate(totals):
            code.store(total, code.offset(first, i, real))
