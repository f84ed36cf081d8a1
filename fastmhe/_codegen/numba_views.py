"""Numba's side of `structs.py`: field access, and arrays as a bare address and shape.

Numba's own arrays bring reference counts, strides and negative indices. Without them the
solver has less code to compile, allocates nothing, and needs no run-time library.
"""

import operator
import os
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.core.typing.templates import infer_global as infer_call
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from fastmhe._codegen.structs import ArrayOf, Convention, PointerTo, is_embedded, kind_of

CHECK_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
WORD = ir.IntType(64)
_NUMBERS: dict[Any, Any] = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    None: types.void,
}


class View(types.Type):
    def __init__(self, ndim: int, dtype: str) -> None:
        self.ndim, self.dtype, self.item = ndim, dtype, getattr(types, dtype)
        super().__init__(f"View{ndim}_{dtype}")

    def can_convert_to(self, context: Any, other: types.Type) -> Any:
        return context.can_convert(other, other) if other == types.voidptr else None

    def indexed(self, count: int) -> types.Type:
        if count < self.ndim:
            return View(self.ndim - count, self.dtype)
        return types.float64 if self.dtype == "float64" else types.int64


class Pointer(types.Type):
    def __init__(self, struct: Any) -> None:
        self.fields = struct.fields
        super().__init__(struct.__name__)


def numba_type(annotation: Any) -> types.Type:
    kind = kind_of(annotation)
    if isinstance(kind, ArrayOf):
        return View(kind.ndim, kind.dtype.name)
    if isinstance(kind, PointerTo):
        return types.voidptr
    if isinstance(kind, Convention):
        arguments = map(numba_type, kind.arguments.values())
        return types.ExternalFunctionPointer(_NUMBERS[kind.result](*arguments), id)
    return _NUMBERS[kind] if kind in _NUMBERS else Pointer(kind)


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        extents = [(f"extent{axis}", types.int64) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.item)), *extents])


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Pointer) -> None:
        super().__init__(manager, pointer, WORD.as_pointer())


def _pack(builder: Any, data: Any, shape: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, *shape])


def _unpack(builder: Any, view: View, value: Any) -> tuple[Any, list[Any]]:
    parts = [builder.extract_value(value, i) for i in range(view.ndim + 1)]
    return parts[0], parts[1:]


def _slot(builder: Any, struct: Any, slot: int, content: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [WORD(slot)]), content.as_pointer())


def _load_fixed(builder: Any, struct: Any, slot: int, content: Any) -> Any:
    # Compiled code never changes an address or a shape, so loops need not load them again.
    value = builder.load(_slot(builder, struct, slot, content))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _number_address(builder: Any, struct: Any, slot: int, kind: Any) -> Any:
    return _slot(builder, struct, slot, ir.DoubleType() if kind is float else WORD)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Pointer

    def resolve(self, pointer: Pointer, name: str) -> Any:
        return numba_type(pointer.fields[name][1]) if name in pointer.fields else None


@lower_getattr_generic(Pointer)
def _get_field(context: Any, builder: Any, pointer: Pointer, struct: Any, name: str) -> Any:
    slot, kind = pointer.fields[name]
    field = numba_type(kind)
    if isinstance(field, View):
        data = _load_fixed(builder, struct, slot, context.get_value_type(field.item).as_pointer())
        shape = [_load_fixed(builder, struct, slot + 1 + i, WORD) for i in range(field.ndim)]
        return _pack(builder, data, shape)
    if is_embedded(kind):
        return builder.gep(struct, [WORD(slot)])
    if field not in _NUMBERS.values():
        return _load_fixed(builder, struct, slot, context.get_value_type(field))
    value = builder.load(_number_address(builder, struct, slot, kind))
    return builder.icmp_signed("!=", value, WORD(0)) if kind is bool else value


@lower_setattr_generic(Pointer)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    slot, kind = signature.args[0].fields[name]
    stored = types.float64 if numba_type(kind) == types.float64 else types.int64
    value = context.cast(builder, args[1], signature.args[1], stored)
    builder.store(value, _number_address(builder, args[0], slot, kind))


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = View

    def resolve_size(self, view: View) -> types.Type:
        return types.int64

    def resolve_shape(self, view: View) -> types.Type:
        return types.UniTuple(types.int64, view.ndim)


def _product(builder: Any, shape: list[Any]) -> Any:
    size = WORD(1)
    for extent in shape:
        size = builder.mul(size, extent)
    return size


@lower_getattr_generic(View)
def _get_attribute(context: Any, builder: Any, view: View, value: Any, name: str) -> Any:
    shape = _unpack(builder, view, value)[1]
    return _product(builder, shape) if name == "size" else cgutils.pack_array(builder, shape)


def _index_type(index: types.Type) -> types.Type:
    if isinstance(index, types.BaseTuple):
        return types.UniTuple(types.int64, len(index))
    return types.int64


@infer_call(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], View):
            index = _index_type(args[1])
            return args[0].indexed(getattr(index, "count", 1))(args[0], index)
        return None


@infer_call(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        if isinstance(args[0], View) and getattr(_index_type(args[1]), "count", 1) == args[0].ndim:
            return types.none(args[0], _index_type(args[1]), args[0].indexed(args[0].ndim))
        return None


def _require(builder: Any, comparison: str, index: Any, extent: Any) -> None:
    if CHECK_BOUNDS:
        with builder.if_then(builder.not_(builder.icmp_unsigned(comparison, index, extent))):
            void = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, void, "llvm.trap"), [])


def _locate(builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """The address that an index selects, and the shape that is left."""
    data, shape = _unpack(builder, signature.args[0], args[0])
    single = isinstance(signature.args[1], types.Integer)
    indices = [args[1]] if single else cgutils.unpack_tuple(builder, args[1])
    offset = WORD(0)
    for index, extent in zip(indices, shape, strict=False):
        _require(builder, "<", index, extent)
        offset = builder.add(builder.mul(offset, extent), index)
    left = shape[len(indices) :]
    return builder.gep(data, [builder.mul(offset, _product(builder, left))]), left


@lower_builtin(operator.getitem, View, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, left = _locate(builder, signature, args)
    if left:
        return _pack(builder, address, left)
    item = signature.args[0].item
    return context.cast(builder, builder.load(address), item, signature.return_type)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].item)
    builder.store(value, _locate(builder, signature, args)[0])
    return context.get_dummy_value()


@lower_cast(View, types.voidptr)
def _as_address(context: Any, builder: Any, view: View, to: Any, value: Any) -> Any:
    return builder.bitcast(builder.extract_value(value, 0), cgutils.voidptr_t)


def _primitive(definition: Any) -> Callable[..., Any]:
    """Callers do not pass the typing context, which Numba's own annotations overlook."""
    return intrinsic(definition)


@_primitive
def flat(typing_context: Any, view: View) -> Any:
    """`flat(a)` is `a.ravel()`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _unpack(builder, view, args[0])
        return _pack(builder, data, [_product(builder, shape)])

    return View(1, view.dtype)(view), generate


@_primitive
def part(typing_context: Any, view: View, start: Any, stop: Any) -> Any:
    """`part(a, start, stop)` is `a[start:stop]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _unpack(builder, view, args[0])
        _require(builder, "<=", args[1], args[2])
        _require(builder, "<=", args[2], shape[0])
        first = builder.gep(data, [builder.mul(args[1], _product(builder, shape[1:]))])
        return _pack(builder, first, [builder.sub(args[2], args[1]), *shape[1:]])

    return view(view, types.int64, types.int64), generate


@_primitive
def copy(typing_context: Any, source: View, target: View) -> Any:
    """Copies all of `source` to the start of `target`. They may overlap."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, shape = _unpack(builder, source, args[0])
        into, room = _unpack(builder, target, args[1])
        size = _product(builder, shape)
        _require(builder, "<=", size, _product(builder, room))
        # Most copies are this short, and a constant size needs no call.
        other, done = builder.append_basic_block(), builder.append_basic_block()
        choice = builder.switch(size, other)
        for count in (None, 0, 1, 4):
            block = other if count is None else builder.append_basic_block()
            if count is not None:
                choice.add_case(WORD(count), block)
            builder.position_at_end(block)
            items = size if count is None else WORD(count)
            cgutils.raw_memmove(builder, into, data, items, source.item.bitwidth // 8)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return (types.none(source, target), generate) if source.dtype == target.dtype else None
