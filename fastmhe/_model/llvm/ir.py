"""LLVM IR as text: functions, loops and arithmetic on SIMD vectors of doubles."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fastmhe._schema.window import stage_call

Operand = str | float

ENTRY = "stage"
STAGE_ARGUMENTS = ", ".join(
    f"{'i64' if kind is int else 'ptr'}{' noalias' * (name == 'context')} %{name}"
    for name, kind in stage_call.arguments.items()
)


def literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()


class Module:
    """A set of functions on vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.real, self.mask, self.integer = (f"<{width} x {t}>" for t in ("double", "i1", "i64"))
        self.scratch = 0  # how many doubles the context points to
        self.series_count = 0
        self.functions: dict[str, Function] = {}
        self._tables: dict[bytes, str] = {}
        self._globals = {"likely": '!0 = !{!"branch_weights", i32 1000000, i32 1}'}

    def function(self, name: str, arguments: str, result: str = "void") -> "Function":
        self.functions[name] = Function(self, f"{result} @{name}({arguments})")
        return self.functions[name]

    def stage_function(self) -> "Function":
        return self.function(ENTRY, STAGE_ARGUMENTS)

    def declare(self, name: str, result: str, arguments: Sequence[str]) -> None:
        self._globals[name] = f"declare {result} @{name}({', '.join(arguments)}) nounwind"

    def table(self, array: np.ndarray) -> str:
        """A pointer to a constant copy of `array`."""
        raw = array.tobytes()
        if raw not in self._tables:
            name = self._tables[raw] = f"@table{len(self._globals)}"
            data = "\\" + raw.hex("\\") if raw else ""
            self._globals[name] = f'{name} = private constant [{len(raw)} x i8] c"{data}", align 64'
        return self._tables[raw]

    def text(self) -> str:
        return "\n".join([*self._globals.values(), *(f.text() for f in self.functions.values())])


class Function:
    """One function's instructions. Arithmetic takes names of values and Python floats."""

    def __init__(self, module: Module, head: str) -> None:
        self.module, self._head = module, head
        self._lines: list[str] = []
        self._block = "entry"

    def text(self) -> str:
        end = ["ret void"] if self._head.startswith("void") else []
        # Without alignstack, spilled vectors straddle cache lines.
        size = max(16, 8 * self.module.width)
        attributes = f'nounwind alignstack({size}) "min-legal-vector-width"="{8 * size}"'
        return "\n".join([f"define {self._head} {attributes} {{\nentry:", *self._lines, *end, "}"])

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _enter(self, block: str) -> None:
        self._block = block
        self.do(f"{block}:")

    @contextmanager
    def loop(self, stop: int | str, step: int = 1) -> Iterator[str]:
        name = f"loop{len(self._lines)}"
        before = self._block
        self.do(f"br label %{name}")
        self._enter(name)
        index = self.let(f"phi i64 [0, %{before}], [%{name}.index, %{name}.next]")
        going = self.let(f"icmp slt i64 {index}, {stop}")
        self.do(f"br i1 {going}, label %{name}.body, label %{name}.end")
        self._enter(f"{name}.body")
        yield index
        self.do(f"br label %{name}.next")
        self._enter(f"{name}.next")
        self.do(f"%{name}.index = add nsw i64 {index}, {step}")
        self.do(f"br label %{name}")
        self._enter(f"{name}.end")

    def accumulate(
        self,
        stop: int | str,
        count: int,
        step: Callable[[str, list[str]], list[str]],
        kind: str = "",
    ) -> list[str]:
        """`count` vectors, or values of that `kind`, from zero on, after `step` for each index.

        There is at least one step.
        """
        name, before, real = f"sum{len(self._lines)}", self._block, kind or self.module.real
        self.do(f"br label %{name}")
        self._enter(name)
        index = self.let(f"phi i64 [0, %{before}], [%{name}.index, %{name}]")
        results = [f"%{name}.{i}" for i in range(count)]
        sums = [
            self.let(f"phi {real} [zeroinitializer, %{before}], [{result}, %{name}]")
            for result in results
        ]
        for result, value in zip(results, step(index, sums), strict=True):
            self.do(f"{result} = bitcast {real} {value} to {real}")
        self.do(f"%{name}.index = add nsw i64 {index}, 1")
        going = self.let(f"icmp slt i64 %{name}.index, {stop}")
        self.do(f"br i1 {going}, label %{name}, label %{name}.end")
        self._enter(f"{name}.end")
        return results

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        name = f"when{len(self._lines)}"
        self.do(f"br i1 {condition}, label %{name}, label %{name}.end")
        self._enter(name)
        yield
        if not self._lines[-1].startswith("ret "):
            self.do(f"br label %{name}.end")
        self._enter(f"{name}.end")

    def unless(
        self, usual: str, values: Sequence[str], replace: Callable[[], Sequence[str]]
    ) -> list[str]:
        """`values`, or in the rare case that `usual` is false, the vectors from `replace`."""
        name, before = f"rare{len(self._lines)}", self._block
        self.do(f"br i1 {usual}, label %{name}.end, label %{name}, !prof !0")
        self._enter(name)
        others, after = replace(), self._block
        self.do(f"br label %{name}.end")
        self._enter(f"{name}.end")
        return [
            self.let(f"phi {self.module.real} [{value}, %{before}], [{other}, %{after}]")
            for value, other in zip(values, others, strict=True)
        ]

    def call(self, name: str, result: str, *arguments: tuple[str, int | str]) -> str:
        """Call a function from outside the module, with (type, value) arguments."""
        self.module.declare(name, result, [kind for kind, _ in arguments])
        call = f"call {result} @{name}({', '.join(f'{kind} {a}' for kind, a in arguments)})"
        if result != "void":
            return self.let(call)
        self.do(call)
        return ""

    def offset(self, pointer: str, index: int | str, kind: str = "double") -> str:
        return self.let(f"getelementptr {kind}, ptr {pointer}, i64 {index}") if index else pointer

    def times(self, a: int | str, b: int | str) -> str:
        return self.let(f"mul nsw i64 {a}, {b}")

    def load(self, pointer: str, kind: str | None = None) -> str:
        return self.let(f"load {kind or self.module.real}, ptr {pointer}, align 8")

    def store(self, value: Operand, pointer: str, kind: str | None = None) -> None:
        self.do(f"store {kind or self.module.real} {self.vector(value)}, ptr {pointer}, align 8")

    def copy(self, target: str, source: str, doubles: int) -> None:
        pointers = ("ptr", target), ("ptr", source)
        self.call("llvm.memcpy.p0.p0.i64", "void", *pointers, ("i64", 8 * doubles), ("i1", 0))

    def clear(self, target: str, doubles: int) -> None:
        size = ("i64", 8 * doubles)
        self.call("llvm.memset.p0.i64", "void", ("ptr", target), ("i8", 0), size, ("i1", 0))

    @staticmethod
    def vector(value: Operand) -> str:
        return value if isinstance(value, str) else f"splat (double {literal(value)})"

    def shuffle(self, a: Operand, b: Operand, picks: Sequence[int], length: int = 0) -> str:
        kind = f"<{length or self.module.width} x double>"
        order = f"<{len(picks)} x i32> <{', '.join(f'i32 {i}' for i in picks)}>"
        return self.let(f"shufflevector {kind} {self.vector(a)}, {kind} {self.vector(b)}, {order}")

    def transposed(self, square: Sequence[Operand]) -> list[Operand]:
        """By halves: each round swaps the off-diagonal blocks of one size."""
        vectors, width, size = list(square), self.module.width, 1
        while size < width:
            low = [i + width - size if i & size else i for i in range(width)]
            for i in range(width):
                if not i & size:
                    a, b = vectors[i], vectors[i + size]
                    vectors[i] = self.shuffle(a, b, low)
                    vectors[i + size] = self.shuffle(a, b, [pick + size for pick in low])
            size *= 2
        return vectors

    def broadcast(self, scalar: str) -> str:
        first = self.let(f"insertelement {self.module.real} poison, double {scalar}, i32 0")
        return self.shuffle(first, "poison", [0] * self.module.width)

    def binary(self, instruction: str, a: Operand, b: Operand) -> str:
        return self.let(f"{instruction} {self.module.real} {self.vector(a)}, {self.vector(b)}")

    def select(self, mask: str, a: Operand, b: Operand) -> str:
        real = self.module.real
        return self.let(
            f"select {self.module.mask} {mask}, {real} {self.vector(a)}, {real} {self.vector(b)}"
        )

    def intrinsic(self, name: str, *operands: Operand) -> str:
        real = self.module.real
        arguments = [(real, self.vector(operand)) for operand in operands]
        return self.call(f"llvm.{name}.v{self.module.width}f64", real, *arguments)
