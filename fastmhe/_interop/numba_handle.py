"""An estimator as a Numba type, whose methods call `call_from_numba` in csrc/port.pxd.

Addresses arrive with the argument and are never compiled in, so users' loops can be cached.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.imputils import lower_constant
from numba.extending import (
    NativeValue,
    box,
    intrinsic,
    make_attribute_wrapper,
    models,
    overload,
    overload_method,
    register_jitable,
    register_model,
    unbox,
)

from fastmhe._checks import Array
from fastmhe._estimators.base import BaseEstimator
from fastmhe._estimators.notices import CHANGED_INPUT
from fastmhe._ext.estimate import Estimate
from fastmhe._ext.runner import NUMBA_ENTRY
from fastmhe._schema.estimator import (
    BAD_DT,
    BAD_U,
    BAD_Y,
    BUSY,
    LATER_INPUT,
    NO_INPUT,
    PREDICTS,
    UPDATES,
    port_call,
)
from fastmhe._schema.status import LAST_OK
from fastmhe._version import __version__

_NUMBERS = ("entry", "port", "nx")
_REAL = (types.Float, types.Integer, types.Boolean)


class CompiledEstimate(NamedTuple):
    x: Array
    status: int
    ok: bool


class HandleType(types.Type):
    def __init__(self) -> None:
        # The name is part of the key of Numba's cache, so an upgrade compiles users' loops again.
        super().__init__(f"fastmhe_{__version__}_estimator")


class Handle:
    """Outside compiled code the methods are the estimator's own, so one loop runs both ways."""

    _numba_type_ = HandleType()

    def __init__(self, estimator: BaseEstimator) -> None:
        self._estimator = estimator

    def update(self, y: Any, u: Any = None) -> Estimate:
        return self._estimator.update(y, u)

    def predict(self, u: Any = None, dt: float | None = None) -> Array:
        return self._estimator.predict(u, dt=dt)

    def step(self, y: Any, u: Any = None, dt: float | None = None) -> Estimate:
        return self._estimator.step(y, u, dt=dt)

    @property
    def _numbers(self) -> tuple[int, int, int]:
        return NUMBA_ENTRY, self._estimator._port.address, self._estimator.model.nx

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, (self._estimator,)

    def __repr__(self) -> str:
        return f"to_numba({self._estimator!r})"


@register_model(HandleType)
class _HandleModel(models.StructModel):
    """`owner` counts references to the Python handle, wherever compiled code stores the value."""

    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("owner", types.MemInfoPointer(types.voidptr))]
        super().__init__(manager, kind, members + [(name, types.int64) for name in _NUMBERS])


for _name in _NUMBERS:
    make_attribute_wrapper(HandleType, _name, f"_{_name}")


@unbox(HandleType)
def _unbox(kind: Any, handle: Any, c: Any) -> Any:
    native = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    numbers = c.pyapi.object_getattr_string(handle, "_numbers")
    with c.builder.if_then(cgutils.is_not_null(c.builder, numbers)):
        for i, name in enumerate(_NUMBERS):
            setattr(native, name, c.pyapi.long_as_longlong(c.pyapi.tuple_getitem(numbers, i)))
        c.pyapi.decref(numbers)
        address = c.builder.bitcast(handle, cgutils.voidptr_t)
        native.owner = c.pyapi.nrt_meminfo_new_from_pyobject(address, handle)
    return NativeValue(native._getvalue(), is_error=c.pyapi.c_api_error())


@box(HandleType)
def _box(kind: Any, value: Any, c: Any) -> Any:
    native = cgutils.create_struct_proxy(kind)(c.context, c.builder, value=value)
    handle = c.builder.bitcast(c.context.nrt.meminfo_data(c.builder, native.owner), c.pyapi.pyobj)
    c.pyapi.incref(handle)
    c.context.nrt.decref(c.builder, kind, value)
    return handle


@lower_constant(HandleType)
def _refuse_global(*_: Any) -> None:
    raise TypingError("Pass the result of to_numba() to the function as an argument.")


def _type_entry(
    typing: Any, handle: Any, verbs: Any, y: Any, ny: Any, u: Any, nu: Any, dt: Any, x: Any
) -> Any:
    """Takes the handle and the arrays whole, so that they outlive the call."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        native = cgutils.create_struct_proxy(handle)(context, builder, value=given[0])
        values = [builder.inttoptr(native.port, cgutils.voidptr_t)]
        for kind, value in zip(signature.args[1:], given[1:], strict=True):
            is_array = isinstance(kind, types.Array)
            values.append(
                context.make_array(kind)(context, builder, value).data if is_array else value
            )
        prototype = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(native.entry, prototype.as_pointer()), values)

    numbers, given = (
        {int: types.int64, float: types.float64},
        {"port": handle, "y": y, "u": u, "x": x},
    )
    arguments = [
        given[name] if name in given else numbers[kind]
        for name, kind in port_call.arguments.items()
    ]
    return numbers[port_call.result](*arguments), generate


_enter: Any = intrinsic(_type_entry)


def _is_none(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def _vector(value: Any) -> Any:
    """Compiled only: the values as contiguous floats, and their count, which is -1 for None."""


@overload(_vector, strict=False)
def _compile_vector(value: Any) -> Any:
    if _is_none(value):
        return lambda value: (np.empty(0), -1)
    if isinstance(value, _REAL):
        return lambda value: (np.full(1, np.float64(value)), 1)
    if isinstance(value, types.Array) and value.ndim == 1 and isinstance(value.dtype, _REAL):
        if value.dtype == types.float64 and value.layout == "C":
            return lambda value: (value, len(value))
        return lambda value: (value.astype(np.float64), len(value))
    if isinstance(value, types.List | types.UniTuple | types.Tuple):
        items = [value.dtype] if isinstance(value, types.List) else value.types
        if all(isinstance(item, _REAL) for item in items):
            return lambda value: (np.array(value, np.float64), len(value))
    raise TypingError(f"y and u must be real: a number, a vector, a list or a tuple, not {value}.")


def _duration(dt: Any) -> Any:
    """Compiled only: the port takes NaN for the model's dt, so a given NaN must not reach it."""


@overload(_duration, strict=False)
def _compile_duration(dt: Any) -> Any:
    if _is_none(dt):
        return lambda dt: math.nan
    if not isinstance(dt, _REAL):
        raise TypingError(f"dt must be a number, not {dt}.")
    return lambda dt: np.float64(dt) if dt >= 0 else -1.0


@register_jitable
def _call(handle: Any, verbs: int, y: Any, u: Any, dt: Any) -> CompiledEstimate:
    (y_values, ny), (u_values, nu), x = _vector(y), _vector(u), np.empty(handle._nx)
    status = _enter(handle, verbs, y_values, ny, u_values, nu, _duration(dt), x)
    if status >= 0:
        return CompiledEstimate(x, status, status <= LAST_OK)
    if status == -BAD_Y:
        raise ValueError("y must hold one value per output, finite or NaN for a missing one.")
    if status == -BAD_U:
        raise ValueError("u must hold one finite value per input.")
    if status == -NO_INPUT:
        raise ValueError("u is missing. The model has inputs, and none has been given yet.")
    if status == -BAD_DT:
        raise ValueError("dt must be finite and 0 or more. A discrete model takes 0 or its own.")
    if status == -LATER_INPUT:
        raise ValueError(CHANGED_INPUT)
    if status == -BUSY:
        raise RuntimeError("This estimator is in use by another thread. Give each thread its own.")
    raise RuntimeError("This estimator needs Python for this call, so it cannot be made here.")


# Numba wants these signatures to equal those of their lambdas, annotations included.
@overload_method(HandleType, "update")
def _compile_update(handle, y, u=None):  # type: ignore[no-untyped-def]
    return lambda handle, y, u=None: _call(handle, UPDATES, y, u, None)


@overload_method(HandleType, "predict")
def _compile_predict(handle, u=None, dt=None):  # type: ignore[no-untyped-def]
    return lambda handle, u=None, dt=None: _call(handle, PREDICTS, None, u, dt).x


@overload_method(HandleType, "step")
def _compile_step(handle, y, u=None, dt=None):  # type: ignore[no-untyped-def]
    return lambda handle, y, u=None, dt=None: _call(handle, UPDATES | PREDICTS, y, u, dt)
