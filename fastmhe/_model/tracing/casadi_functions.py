"""A CasADi Function as a Python function of (x, u, p)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmhe._model.casadi_arguments import Call
from fastmhe._model.graph import ON_NUMBERS
from fastmhe._model.tracing import casadi_tables
from fastmhe._model.tracing.symbols import Symbol, recorder

_SAME_NAME = (
    *("add", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("floor", "ceil", "fabs", "sign", "fmod", "fmin", "fmax", "copysign", "hypot"),
)
_ADVICE = "With trace=False it is called as it is."
_INVERSES = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
_OPERATIONS: dict[str, Callable] = {
    **ON_NUMBERS,
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES},
    "assign": np.positive,
    "inv": np.reciprocal,
    "sq": np.square,
    "twice": lambda a: 2 * a,
    "pow": np.power,
    "constpow": np.power,
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "erf": lambda a: recorder("erf")(a) if isinstance(a, Symbol) else math.erf(a),
    "if_else_zero": lambda condition, a: np.where(condition, a, 0.0),
}


def _in_order(call: Call, x: Any, u: Any, p: Any) -> list[Any]:
    """Each argument's entries. CasADi numbers those of a matrix column by column."""
    given = {"x": x, "u": u, "p": [item for value in p.values() for item in np.ravel(value, "F")]}
    return [
        given[call.kinds[i]] if i in call.kinds else np.zeros(call.function.numel_in(i))
        for i in range(call.function.n_in())
    ]


def called(call: Call) -> Callable:
    shapes = [call.function.size_in(i) for i in range(call.function.n_in())]

    def evaluate(x: Any, u: Any, p: Any) -> Any:
        given = zip(_in_order(call, x, u, p), shapes, strict=True)
        results = call.function.call([np.reshape(item, shape, order="F") for item, shape in given])
        return results[call.output].full().ravel("F")

    return evaluate


def _tables(scalar: Any, calls: list[int], name: str) -> dict[int, Callable]:
    """The interpolant behind each instruction that calls another function."""
    instructions, tables, read = scalar.instructions_sx() if calls else (), {}, {}
    for k in calls:
        inner = instructions[k].which_function()
        if hash(inner) not in read:
            read[hash(inner)] = casadi_tables.translated(inner)
        if (table := read[hash(inner)]) is None:
            raise ValueError(f"{name} calls {inner}, which is not translated. {_ADVICE}")
        tables[k] = table
    return tables


def translated(call: Call) -> Callable:
    """CasADi's list of scalar instructions, replayed with NumPy."""
    import casadi

    function, name = call.function, call.name
    try:
        scalar = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError as error:
        raise ValueError(f"{name} cannot be expanded into scalar operations. {_ADVICE}") from error
    names = {getattr(casadi, key): key[3:].lower() for key in dir(casadi) if key.startswith("OP_")}
    program = [
        (names[scalar.instruction_id(k)], scalar.instruction_input(k), scalar.instruction_output(k))
        for k in range(scalar.n_instructions())
    ]
    unknown = {step[0] for step in program} - {"const", "input", "output", "call", *_OPERATIONS}
    if unknown:
        raise ValueError(
            f"{name} uses CasADi's {min(unknown)!r}, which is not translated. {_ADVICE}"
        )
    constants = {
        k: scalar.instruction_constant(k) for k, step in enumerate(program) if step[0] == "const"
    }
    tables = _tables(scalar, [k for k, step in enumerate(program) if step[0] == "call"], name)
    entries = [scalar.sparsity_in(i).find() for i in range(scalar.n_in())]
    places, size = scalar.sparsity_out(call.output).find(), scalar.numel_out(call.output)

    def replay(x: Any, u: Any, p: Any) -> list[Any]:
        given, work, result = _in_order(call, x, u, p), {}, [0.0] * size
        for k, (operation, sources, targets) in enumerate(program):
            if operation == "const":
                work[targets[0]] = constants[k]
            elif operation == "input":
                work[targets[0]] = given[sources[0]][entries[sources[0]][sources[1]]]
            elif operation == "output":
                if targets[0] == call.output:
                    result[places[targets[1]]] = work[sources[0]]
            elif operation == "call":
                work |= zip(targets, tables[k](*(work[i] for i in sources)), strict=True)
            else:
                # CasADi's truth values are the numbers 0 and 1.
                work[targets[0]] = 1.0 * _OPERATIONS[operation](*(work[i] for i in sources))
        return result

    return replay
