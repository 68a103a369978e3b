"""Sixteen float32 values that kernels work on at once. LLVM maps them to the vector registers of any processor.

numba vectorises only simple long loops, and cannot keep several running sums in registers. Lanes take +, -, * and /,
also with a number on either side. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic  # callers leave out the first argument
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_INDEXES = ir.VectorType(_INDEX, LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


_TYPE = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _VECTOR)


@lower_cast(types.Number, _Lanes)
def _from_number(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return builder.shuffle_vector(first, first, _INDEXES(None))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def typer(_: Any) -> Any:
        return lambda a, b: _TYPE(_TYPE, _TYPE) if _TYPE in (a, b) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    indexes = cgutils.unpack_tuple(builder, values[1]) if isinstance(index, types.BaseTuple) else [values[1]]
    indexes += [cgutils.intp_t(0)] * (kind.ndim - len(indexes))
    return cgutils.get_item_pointer(context, builder, kind, array, indexes)


def _index_of(array: Any, index: Any) -> Any:
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"Lanes need a C-ordered float32 array, not {array}.")
    return types.UniTuple(types.intp, len(index)) if isinstance(index, types.BaseTuple) else types.intp


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values from this index on. Indexes that are left out of a tuple are 0, and none may be negative."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values)
        return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)

    return _TYPE(array, _index_of(array, index)), lower


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, _index_of(array, index), _TYPE), lower


@intrinsic
def value_at(_: Any, array: Any, index: Any) -> Any:
    """The one value at this index, in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, values))
        return _from_number(context, builder, types.float32, _TYPE, value)

    return _TYPE(array, _index_of(array, index)), lower


@intrinsic
def filled(_: Any, number: Any) -> Any:
    return _TYPE(_TYPE), lambda context, builder, signature, values: values[0]


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b, else `otherwise`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _TYPE(_TYPE, _TYPE, _TYPE, _TYPE), lower


@intrinsic
def any_above(_: Any, a: Any, b: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *values), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_TYPE, _TYPE), lower


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    return _TYPE(_TYPE, _TYPE), lambda context, builder, signature, values: _larger(builder, *values)


@intrinsic
def highest(_: Any, lanes: Any) -> Any:
    """The highest value, and the first lane that has it."""
    result = types.Tuple((types.float32, types.intp))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        top = values[0]
        for bit in range(LANES.bit_length() - 1):
            top = _larger(
                builder, top, builder.shuffle_vector(top, top, _INDEXES([i ^ 1 << bit for i in range(LANES)]))
            )
        bits = builder.bitcast(builder.fcmp_unordered("==", values[0], top), ir.IntType(LANES))
        lane = builder.zext(builder.cttz(bits, cgutils.false_bit), cgutils.intp_t)
        return context.make_tuple(builder, result, [builder.extract_element(top, _INDEX(0)), lane])

    return result(_TYPE), lower
