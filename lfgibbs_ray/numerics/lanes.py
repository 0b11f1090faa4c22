"""Some loops are not vectorised by the compiler. This module lets them treat eight numbers as one vector.

LLVM maps the operations to whatever vector instructions the processor has. `LANES` is the vector's length. An
offset counts elements from the start of a C-contiguous array, and is not checked against its bounds.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

LANES = 8
_operation: Any = intrinsic  # A kernel calls each operation without its first argument.


class _Lanes(numba.types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: _Lanes) -> None:
        super().__init__(
            manager, vector_type, ir.VectorType(manager.lookup(vector_type.element).get_value_type(), LANES)
        )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [offset]), context.get_value_type(_Lanes(kind.dtype)).as_pointer()
    )


def _repeated(builder: Any, value: Any) -> Any:
    word = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, LANES)(None))


@_operation
def load(_: Any, array: Any, offset: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=1)

    return _Lanes(array.dtype)(array, numba.int64), code


@_operation
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=1)

    return numba.void(array, numba.int64, _Lanes(array.dtype)), code


@_operation
def spread(_: Any, value: Any) -> Any:
    return _Lanes(value)(value), lambda context, builder, signature, arguments: _repeated(builder, *arguments)


@_operation
def widen(_: Any, vector: Any) -> Any:
    """Convert from single to double precision, or from bytes to unsigned 32-bit integers."""
    real = vector.element == numba.float32
    wide = _Lanes(numba.float64 if real else numba.uint32)

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return (builder.fpext if real else builder.zext)(*arguments, context.get_value_type(wide))

    return wide(vector), code


@_operation
def add(_: Any, left: Any, right: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(left.element, numba.types.Integer):
            return builder.add(*arguments)
        return builder.fadd(*arguments, flags=("contract",))

    return left(left, left), code


@_operation
def times(_: Any, vector: Any, factor: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(arguments[0], _repeated(builder, arguments[1]), flags=("contract",))

    return vector(vector, vector.element), code


@_operation
def split(_: Any, vector: Any, threshold: Any, below: Any, others: Any) -> Any:
    """Take `others` where the vector is at or above the threshold, and `below` elsewhere."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        above = builder.fcmp_ordered(">=", arguments[0], _repeated(builder, arguments[1]))
        return builder.select(above, arguments[3], arguments[2])

    return below(vector, vector.element, below, below), code


@_operation
def mask_below(_: Any, vector: Any, limit: Any) -> Any:
    """Return a byte with a bit set for each signed integer below the limit, and the count of such bits."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.icmp_signed("<", arguments[0], _repeated(builder, arguments[1]))
        mask = builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))
        return context.make_tuple(builder, signature.return_type, [mask, builder.ctpop(mask)])

    return numba.types.UniTuple(numba.int64, 2)(vector, vector.element), code
