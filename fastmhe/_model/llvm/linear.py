"""Native code for dense linear maps, and for the exact discretisation of a continuous one."""

import numpy as np

from fastmhe._checks import Array
from fastmhe._codegen.layout import padded
from fastmhe._model.llvm.ir import Function, Module, literal
from fastmhe._model.stage import Linear

# The Taylor series reaches rounding error in this many terms once ‖A h‖ is below 2^-3.
_TERMS, _EXTRA_HALVINGS = 10, 3


def emit(function: Linear, width: int) -> Module:
    """The code, for a CPU whose vectors hold `width` doubles."""
    nx, nu, size = function.signature.nx, function.signature.nu, function.size
    ld, height = padded(nx), padded(size)
    module = Module(min(width, height))
    _define_product(module, height)
    code = module.stage_function()
    columns = module.table(_padded_rows(function.matrix.T, height))
    total, last_dt = "%context", code.offset("%context", height)
    block = (nx + nu) * height
    discrete, spare = (code.offset("%context", 2 * height + i * block) for i in range(2))
    with code.loop("%count") as k:
        known, value, jacobian = (
            code.offset(array, code.times(k, f"{array}_stride"))
            for array in ("%known", "%value", "%jacobian")
        )
        if function.continuous:
            dt = code.load(code.offset(known, nu), "double")
            # The scratch starts as zeros, which hold no matrices even for a dt of zero.
            changed = code.let(f"fcmp une double {dt}, {code.load(last_dt, 'double')}")
            unset = code.let(f"fcmp oeq double {dt}, 0.0")
            with code.when(code.let(f"or i1 {changed}, {unset}")):
                _exponentiate(code, function, columns, dt, discrete, spare)
                code.store(dt, last_dt, "double")
            columns = discrete
        code.clear(total, height)
        _add_product(code, total, columns, code.offset("%x", code.times(k, ld)), nx)
        if nu:
            _add_product(code, total, code.offset(columns, nx * height), known, nu)
        code.copy(value, total, size)
        if not function.dynamics:
            columns = module.table(_padded_rows(function.matrix[:, :nx], ld))
        code.copy(jacobian, columns, size * ld)
    module.scratch = 2 * height + 2 * block * function.continuous
    return module


def _padded_rows(matrix: Array, length: int) -> Array:
    return np.pad(matrix, ((0, 0), (0, length - matrix.shape[1])))


def _define_product(module: Module, height: int) -> None:
    code = module.function("product", "ptr %total, ptr %columns, ptr %weights, i64 %count")
    with code.loop("%count") as j:
        weight = code.broadcast(code.load(code.offset("%weights", j), "double"))
        column = code.offset("%columns", code.times(j, height))
        with code.loop(height, module.width) as i:
            place = code.offset("%total", i)
            term = code.load(code.offset(column, i))
            code.store(code.intrinsic("fmuladd", term, weight, code.load(place)), place)


def _add_product(code: Function, total: str, columns: str, weights: str, count: int) -> None:
    code.do(f"call void @product(ptr {total}, ptr {columns}, ptr {weights}, i64 {count})")


def _exponentiate(
    code: Function, function: Linear, rates: str, dt: str, result: str, spare: str
) -> None:
    """[A B] for a sample of length dt, by scaling and squaring E = exp(M h) - I."""
    nx, count = function.matrix.shape
    height = padded(nx)

    def scale(target: str, source: str, factor: str | float) -> None:
        with code.loop(count * height, code.module.width) as i:
            product = code.binary("fmul", code.load(code.offset(source, i)), factor)
            code.store(product, code.offset(target, i))

    def add_to_spare(left: str) -> None:
        with code.loop(count * height, height) as i:
            _add_product(code, code.offset(spare, i), left, code.offset(result, i), nx)

    norm = abs(function.matrix[:, :nx]).sum(axis=0).max()
    bits = code.let(f"bitcast double {code.let(f'fmul double {dt}, {literal(norm)}')} to i64")
    exponent = code.let(f"and i64 {code.let(f'lshr i64 {bits}, 52')}, 2047")
    needed = code.let(f"sub i64 {exponent}, {1022 - _EXTRA_HALVINGS}")
    halvings = code.call("llvm.smax.i64", "i64", ("i64", needed), ("i64", 0))
    down = code.let(f"sub i32 0, {code.let(f'trunc i64 {halvings} to i32')}")
    h = code.call("ldexp", "double", ("double", dt), ("i32", down))
    scale(result, rates, 0.0)
    with code.loop(_TERMS) as term:  # Horner's rule: E = (M + A E) h / order
        order = code.let(f"sitofp i64 {code.let(f'sub i64 {_TERMS}, {term}')} to double")
        code.copy(spare, rates, count * height)
        add_to_spare(rates)
        scale(result, spare, code.broadcast(code.let(f"fdiv double {h}, {order}")))
    with code.loop(halvings):  # E = 2 E + E E
        scale(spare, result, 2.0)
        add_to_spare(result)
        code.copy(result, spare, count * height)
    with code.loop(nx * (height + 1), height + 1) as i:
        place = code.offset(result, i)
        code.store(code.let(f"fadd double {code.load(place, 'double')}, 1.0"), place, "double")
