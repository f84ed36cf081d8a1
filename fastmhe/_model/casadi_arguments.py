"""Which arguments of a CasADi Function are x, u and p, and which of its results counts."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

# The names that CasADi's integrators and their equations use.
_OWN_NAMES = {"x": "x", "x0": "x", "u": "u", "p": "p"}
_NOT_SUPPLIED = re.compile(r"t|z0?|rx0|rz0|rp|adj_\w+")
# What people call them, in any case.
_USUAL_NAMES = {
    "x": re.compile(r"x_?(0|k|in|init)?|states?"),
    "u": re.compile(r"u_?(0|k|in)?|inputs?|controls?"),
    "p": re.compile(r"p_?(0|k|in)?|pars?|params?|parameters?|theta"),
}


@dataclass(frozen=True)
class Call:
    """How to call a function. An argument that is not in `kinds` has no effect, and gets zeros."""

    function: Any
    name: str
    kinds: dict[int, str]
    output: int


def read(function: Any, name: str, by_position: str, params: Collection[str]) -> Call:
    results = [i for i in range(function.n_out()) if function.numel_out(i)]
    results = [i for i in results if function.name_out(i) in ("xf", "ode")] or results
    if len(results) != 1:
        raise ValueError(f"{name} is {function}. It must have one result, or one named xf or ode.")
    names = {
        i: argument
        for i, argument in enumerate(function.name_in())
        if not _NOT_SUPPLIED.fullmatch(argument) or _has_effect(function, i)
    }
    kinds = _by_name(names, params) or _by_position(names, by_position, params)
    if not kinds:
        raise ValueError(
            f"{name} is {function}. Name its arguments x, u and p, in any order, or leave them "
            "unnamed and in that order. Time must be part of u, and algebraic variables need "
            "Model.continuous."
        )
    return Call(function, name, kinds, results[0])


def _has_effect(function: Any, i: int) -> bool:
    """Not by the Jacobian's pattern, in which a switch such as t > 1 need not show."""
    import casadi

    if not function.nnz_in(i):
        return False
    try:
        scalar = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        return True
    return any(
        scalar.instruction_id(k) == casadi.OP_INPUT and scalar.instruction_input(k)[0] == i
        for k in range(scalar.n_instructions())
    )


def _by_name(names: dict[int, str], params: Collection[str]) -> dict[int, str] | None:
    kinds = {
        i: kind
        for i, name in names.items()
        for kind, usual in _USUAL_NAMES.items()
        if usual.fullmatch(name.lower())
    }
    if not len(names) == len(kinds) == len(set(kinds.values())):
        return None
    # An integrator without u takes its inputs as p.
    if not params and "u" not in kinds.values() and set(names.values()) != {"x", "p"}:
        return {i: kind.replace("p", "u") for i, kind in kinds.items()}
    return kinds


def _by_position(
    names: dict[int, str], order: str, params: Collection[str]
) -> dict[int, str] | None:
    """None if a name says that its argument is something else."""
    if len(names) > len(order):
        return None
    kinds = dict(zip(names, order, strict=False))
    p_is_elsewhere = not params or any(name in params for name in names.values() if name != "p")
    for i, name in names.items():
        kind = kinds[i]
        if _OWN_NAMES.get(name, kind) != kind and not (
            (name, kind) == ("p", "u") and p_is_elsewhere
        ):
            return None
        if (
            _NOT_SUPPLIED.fullmatch(name)
            and (name, kind) != ("z", "x")
            and kind != "u"
            and name not in params
        ):
            return None
    return kinds
