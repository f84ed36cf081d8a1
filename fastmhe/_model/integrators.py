"""The memory of the integrators, around a compiled inner function."""

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from fastmhe._codegen.layout import aligned_zeros, padded
from fastmhe._model.stage import Adaptive, Compiled, Eliminated, Implicit, Ramped, StageFunction
from fastmhe._schema import integrators as schema
from fastmhe._schema.deadline import Deadline
from fastmhe._schema.window import ModelFunction

# For each kind, its extension module and file in csrc/integrators, and its function there.
UNITS: dict[type, tuple[str, str]] = {
    Implicit: ("radau", "integrate"),
    Eliminated: ("elimination", "eliminate"),
    Adaptive: ("doubling", "integrate"),
    Ramped: ("ramp", "integrate"),
}
_ROOT = np.sqrt(6)
_TABLEAU = np.array([
    [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
    [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
    [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
])  # fmt: skip
_EIGENVALUE = 0.27488882959567734
_ERROR_WEIGHTS = np.array([-(13 + 7 * _ROOT) / 3, (7 * _ROOT - 13) / 3, -1 / 3])


def _vectors(size: int, *names: str) -> dict[str, Any]:
    return {name: aligned_zeros((size,)) for name in names}


def _common(rows: int, variables: int, points: int) -> dict[str, Any]:
    ld = padded(variables)
    sizes = {"points": points * ld, "values": points * rows, "slopes": points * rows * ld}
    arrays = {name: aligned_zeros((size,)) for name, size in sizes.items()}
    return {"rows": rows, "variables": variables, "ld": ld, **arrays}


def _radau(function: Implicit, unknowns: int) -> schema.Radau:
    nx, variables = function.signature.nx, unknowns + function.signature.noises
    return schema.Radau(
        **_common(nx, variables, 3),
        substeps=function.substeps,
        dt_column=function.signature.known().index(("dt", 0)),
        tableau=_TABLEAU,
        eigenvalue=_EIGENVALUE,
        error_weights=_ERROR_WEIGHTS,
        **_vectors(nx, "state", "first_rate", "scale"),
        **_vectors(nx * variables, "sensitivity"),
        **_vectors(3 * nx * (3 * nx + 1 + variables), "system"),
        **_vectors(nx * (nx + 1), "filter"),
    )


def _elimination(function: Eliminated, unknowns: int) -> schema.Elimination:
    count = len(function.guess)
    return schema.Elimination(
        **_common(function.size + count, unknowns + count, 1),
        size=function.size,
        algebraic=count,
        guess=np.array(function.guess),
        **_vectors(count, "start", "scale", "step"),
        **_vectors(count * (count + 1 + unknowns), "system"),
        **_vectors(count * count, "factor"),
    )


def _doubling(function: Adaptive, unknowns: int, lanes: int) -> schema.StepDoubling:
    signature, ld = function.signature, padded(unknowns)
    variables, columns = unknowns + signature.noises, len(signature.known())
    size = (1 + variables) * ld
    return schema.StepDoubling(
        rows=signature.nx,
        variables=variables,
        ld=ld,
        noises=signature.noises,
        columns=columns,
        dt_column=signature.known().index(("dt", 0)),
        lanes=lanes,
        size=size,
        level=np.zeros(lanes, np.int64),
        remaining=np.zeros(lanes, np.int64),
        dt=np.zeros(lanes),
        **_vectors(lanes * columns, "known"),
        **_vectors(lanes * ld, "points", "middles", "travel"),
        **_vectors(lanes * size, "so_far", "whole", "first", "second"),
        **_vectors(size, "halves", "trial", "change"),
    )


def _ramp(function: Ramped, unknowns: int, lanes: int) -> schema.Ramp:
    signature, ld = function.signature, padded(1 + unknowns)
    return schema.Ramp(
        **_common(1 + unknowns, 1 + unknowns, lanes) | _vectors(lanes * ld, "values"),
        noises=signature.noises,
        inputs=signature.nu,
        params=len(signature.params),
        columns=len(signature.known()),
        lanes=lanes,
        **_vectors(lanes * len(signature.known()), "known"),
        **_vectors(lanes * signature.noises * ld, "noise_slopes"),
    )


def wrapped(function: StageFunction, inner: Compiled, estimated: int, lanes: int) -> Compiled:
    """`lanes` is how many stages the inner function takes best at once."""
    unknowns, limits = function.signature.nx + estimated, inner.limits
    memory: schema.Wrapper
    if isinstance(function, Implicit):
        memory = _radau(function, unknowns)
    elif isinstance(function, Eliminated):
        unknowns += function.signature.noises
        memory = _elimination(function, unknowns)
    elif isinstance(function, Adaptive):
        memory = _doubling(function, unknowns, 1 if inner.calls_python else lanes)
    else:
        assert isinstance(function, Ramped)
        memory, limits = _ramp(function, unknowns, lanes), None if limits is None else limits[:, 1:]
    call = ModelFunction(call=inner.address, context=inner.context, size=inner.size)
    memory.assign(inner=call, deadline=Deadline(), unknowns=unknowns, stride=padded(unknowns))
    return replace(
        inner,
        address=importlib.import_module(f"fastmhe._ext.{UNITS[type(function)][0]}").ADDRESS,
        context=memory.address,
        size=function.size,
        owned=(memory, inner),
        # A mesh depends on the state, so even an affine rate does not give an affine map.
        affine=inner.affine and isinstance(function, Ramped),
        smooth=inner.smooth and isinstance(function, Ramped),
        limits=limits,
        integrators=(memory, *inner.integrators),
    )
