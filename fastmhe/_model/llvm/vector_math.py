"""Elementary functions on SIMD vectors. A lane's result never depends on the other lanes.

The common ones are Taylor series after range reduction, good to about two units in the last
place. Lanes outside their range, and all other functions, go to the C library.
"""

import math
from collections.abc import Callable, Sequence

from fastmhe._model.llvm.ir import Function, Operand

_INTRINSICS = frozenset({"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign"})
# A call spills every vector register, but each inlined series takes time to compile.
_MOST_INLINED = 16
# Adding this rounds a double to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Sums whose leading terms have short mantissas, so that their whole multiples are exact.
_HALF_PI = tuple(
    map(float.fromhex, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69"))
)
_LOG_2 = tuple(map(float.fromhex, ("0x1.62e42feep-1", "0x1.a39ef35793c76p-33")))


def evaluate(code: Function, name: str, operands: Sequence[Operand]) -> list[str]:
    """NumPy's function `name` on every lane. "sincos" gives two results."""
    module = code.module
    if name in _INTRINSICS:
        return [code.intrinsic(name, *operands)]
    if name not in _SERIES:
        return [_from_library(code, name, operands)]
    module.series_count += 1
    if module.series_count <= _MOST_INLINED:
        return _inline(code, name, [code.vector(operand) for operand in operands])
    count = 2 if name == "sincos" else 1
    results = f"[{count} x {module.real}]"
    if f"vector.{name}" not in module.functions:
        arguments, signature = _parameters(module.real, len(operands))
        body, packed = module.function(f"vector.{name}", signature, results), "poison"
        for i, result in enumerate(_inline(body, name, arguments)):
            packed = body.let(f"insertvalue {results} {packed}, {module.real} {result}, {i}")
        body.do(f"ret {results} {packed}")
    packed = _call(code, f"vector.{name}", results, operands)
    return [code.let(f"extractvalue {results} {packed}, {i}") for i in range(count)]


def half_power(code: Function, x: Operand, exponent: float) -> str:
    """x to an odd number of halves, as in gravity and in flow over a weir, without `pow`."""
    size = code.intrinsic("fabs", x)
    result = code.select(code.binary("fcmp oeq", size, math.inf), size, x)
    result = code.intrinsic("fabs", code.intrinsic("sqrt", result))
    for _ in range(int(abs(exponent))):
        result = code.binary("fmul", result, size)
    return result if exponent > 0 else code.binary("fdiv", 1.0, result)


def _call(code: Function, name: str, result: str, operands: Sequence[Operand]) -> str:
    arguments = ", ".join(f"{code.module.real} {code.vector(operand)}" for operand in operands)
    return code.let(f"call {result} @{name}({arguments})")


def _parameters(real: str, count: int) -> tuple[list[str], str]:
    """Their names, and their declaration."""
    names = [f"%a{i}" for i in range(count)]
    return names, ", ".join(f"{real} {name}" for name in names)


def _inline(code: Function, name: str, operands: Sequence[str]) -> list[str]:
    *results, inside = _SERIES[name](code, *operands)

    def mended() -> list[str]:
        names = ("sin", "cos") if name == "sincos" else (name,)
        exact = [_from_library(code, function, operands) for function in names]
        return [code.select(inside, *pair) for pair in zip(results, exact, strict=True)]

    module = code.module
    everywhere = code.call(f"llvm.vector.reduce.and.v{module.width}i1", "i1", (module.mask, inside))
    return code.unless(everywhere, results, mended)


def _from_library(code: Function, name: str, operands: Sequence[Operand]) -> str:
    module, real = code.module, code.module.real
    if f"lanes.{name}" not in module.functions:
        arguments, signature = _parameters(real, len(operands))
        body = module.function(f"lanes.{name}", signature, real)
        results, last = body.let(f"alloca {real}"), body.let("alloca double")
        # A lane that repeats the one before it costs no call: spare lanes and parameters do.
        before = [0, *range(module.width - 1)]
        changed = f"<{', '.join(['i1 1'] + ['i1 0'] * (module.width - 1))}>"
        for a in arguments:
            pair = _bits(body, a), _bits(body, body.shuffle(a, "poison", before))
            differs = body.let(f"icmp ne {module.integer} {pair[0]}, {pair[1]}")
            changed = body.let(f"or {module.mask} {changed}, {differs}")
        with body.loop(module.width) as lane:
            with body.when(body.let(f"extractelement {module.mask} {changed}, i64 {lane}")):
                scalars = [body.let(f"extractelement {real} {a}, i64 {lane}") for a in arguments]
                symbol = "pow" if name == "power" else name.replace("arc", "a")
                result = body.call(symbol, "double", *(("double", a) for a in scalars))
                body.store(result, last, "double")
            body.store(body.load(last, "double"), body.offset(results, lane), "double")
        body.do(f"ret {real} {body.load(results)}")
    return _call(code, f"lanes.{name}", real, operands)


def _bits(code: Function, value: Operand) -> str:
    return code.let(f"bitcast {code.module.real} {code.vector(value)} to {code.module.integer}")


def _from_bits(code: Function, bits: str) -> str:
    return code.let(f"bitcast {code.module.integer} {bits} to {code.module.real}")


def _integer(code: Function, instruction: str, a: str, b: int | str) -> str:
    second = b if isinstance(b, str) else f"splat (i64 {b})"
    return code.let(f"{instruction} {code.module.integer} {a}, {second}")


def _fma(code: Function, a: Operand, b: Operand, c: Operand) -> str:
    return code.intrinsic("fmuladd", a, b, c)


def _polynomial(code: Function, x: str, coefficients: Sequence[Operand]) -> Operand:
    """Estrin's scheme, whose chain of dependent operations is short."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [
            _fma(code, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        x = code.binary("fmul", x, x)
    return terms[0]


def _reduced(code: Function, x: str, period: Sequence[float]) -> tuple[str, str]:
    """x less its nearest multiple of the period, and bits that end with that multiple's number."""
    shifted = _fma(code, x, 1 / sum(period), _ROUNDER)
    multiple = code.binary("fsub", shifted, _ROUNDER)
    for piece in period:
        x = _fma(code, multiple, -piece, x)
    return x, _bits(code, shifted)


def _within(code: Function, x: str, limit: float) -> str:
    return code.binary("fcmp ole", code.intrinsic("fabs", x), limit)


def _is_normal(code: Function, x: str) -> str:
    """Whether x is positive and finite, and has all its digits."""
    ends = code.binary("fcmp ogt", x, 1e-300), code.binary("fcmp olt", x, math.inf)
    return code.let(f"and {code.module.mask} {ends[0]}, {ends[1]}")


def _sincos(code: Function, x: str) -> tuple[str, str, str]:
    r, quadrant = _reduced(code, x, _HALF_PI)
    square = code.binary("fmul", r, r)
    odd = _polynomial(code, square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = _polynomial(code, square, [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)])
    sine, cosine = _fma(code, code.binary("fmul", r, square), odd, r), _fma(code, square, even, 1.0)
    swap = _integer(code, "icmp ne", _integer(code, "and", quadrant, 1), 0)

    def signed(value: str, turn: str) -> str:
        sign = _integer(code, "shl", _integer(code, "and", turn, 2), 62)
        return _from_bits(code, _integer(code, "xor", _bits(code, value), sign))

    return (
        signed(code.select(swap, cosine, sine), quadrant),
        signed(code.select(swap, sine, cosine), _integer(code, "add", quadrant, 1)),
        _within(code, x, 1e6),
    )


def _tan(code: Function, x: str) -> tuple[str, str]:
    sine, cosine, inside = _sincos(code, x)
    return code.binary("fdiv", sine, cosine), inside


def _exponential(code: Function, x: str) -> tuple[str, str]:
    """A power of two and a small rest, with exp(x) = power × (1 + rest)."""
    r, exponent = _reduced(code, x, _LOG_2)
    tail = _polynomial(code, r, [1 / math.factorial(k) for k in range(2, 14)])
    power = _from_bits(code, _integer(code, "shl", _integer(code, "add", exponent, 1023), 52))
    return power, _fma(code, code.binary("fmul", r, r), tail, r)


def _exp(code: Function, x: str) -> tuple[str, str]:
    power, rest = _exponential(code, x)
    return _fma(code, power, rest, power), _within(code, x, 700.0)


def _tanh(code: Function, x: str) -> tuple[str, str]:
    size = code.intrinsic("fabs", x)
    size = code.select(code.binary("fcmp ogt", size, 20.0), 20.0, size)
    power, rest = _exponential(code, code.binary("fadd", size, size))
    below = _fma(code, power, rest, code.binary("fsub", power, 1.0))
    ratio = code.binary("fdiv", below, code.binary("fadd", below, 2.0))
    return code.intrinsic("copysign", ratio, x), code.binary("fcmp ord", x, x)


def _log(code: Function, x: str) -> tuple[str, str]:
    # x = 2^k (1 + f) with 1 + f between √½ and √2, and log(1 + f) = 2 artanh(f / (2 + f)).
    lowest = _bits(code, math.sqrt(0.5))
    exponent = _integer(code, "ashr", _integer(code, "sub", _bits(code, x), lowest), 52)
    mantissa = _integer(code, "sub", _bits(code, x), _integer(code, "shl", exponent, 52))
    shifted = _from_bits(code, _integer(code, "add", exponent, _bits(code, _ROUNDER)))
    k = code.binary("fsub", shifted, _ROUNDER)
    f = code.binary("fsub", _from_bits(code, mantissa), 1.0)
    s = code.binary("fdiv", f, code.binary("fadd", f, 2.0))
    square = code.binary("fmul", s, s)
    series = _polynomial(code, square, [2 / (2 * i + 1) for i in range(1, 11)])
    tail = _fma(code, square, series, code.binary("fsub", 0.0, f))
    small = _fma(code, s, tail, code.binary("fmul", k, _LOG_2[1]))
    result = _fma(code, k, _LOG_2[0], code.binary("fadd", f, small))
    return result, _is_normal(code, x)


def _arctan2(code: Function, y: str, x: str) -> tuple[str, str]:
    # Into the first octant, and from the upper half of that back by π/4.
    rise, run = code.intrinsic("fabs", y), code.intrinsic("fabs", x)
    steep = code.binary("fcmp ogt", rise, run)
    short, long = code.select(steep, run, rise), code.select(steep, rise, run)
    turned = code.binary("fcmp ogt", short, code.binary("fmul", long, math.tan(math.pi / 8)))
    total = code.binary("fadd", short, long)
    numerator = code.select(turned, code.binary("fsub", short, long), short)
    r = code.binary("fdiv", numerator, code.select(turned, total, long))
    square = code.binary("fmul", r, r)
    odd = _polynomial(code, square, [(-1) ** k / (2 * k + 1) for k in range(1, 21)])
    angle = _fma(code, code.binary("fmul", r, square), odd, r)
    angle = code.select(turned, code.binary("fadd", angle, math.pi / 4), angle)
    angle = code.select(steep, code.binary("fsub", math.pi / 2, angle), angle)
    backwards = code.binary("fcmp olt", x, 0.0)
    angle = code.select(backwards, code.binary("fsub", math.pi, angle), angle)
    return code.intrinsic("copysign", angle, y), _is_normal(code, total)


_SERIES: dict[str, Callable] = {
    "sincos": _sincos,
    "tan": _tan,
    "exp": _exp,
    "tanh": _tanh,
    "log": _log,
    "arctan2": _arctan2,
}
