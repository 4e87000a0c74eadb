"""Short vectors as Numba values, for recurrences that LLVM will not vectorise by itself.

They become LLVM vectors, so they work on any CPU. A scalar operand is spread over all lanes.
`load` and `store` index a contiguous array as if it were flat, in units of one vector, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"{dtype}x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), None)
    index = ir.IntType(32)
    single = builder.insert_element(
        empty, context.cast(builder, value, kind, vector.dtype), index(0)
    )
    lanes = ir.Constant(ir.VectorType(index, vector.width), None)
    return builder.shuffle_vector(single, empty, lanes)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, context.get_value_type(vector).as_pointer()), [index])


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    vector = Vector(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    return vector(array, index, width), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return types.void(array, index, vector), emit


@intrinsic
def prefer_wide_vectors(_: Any) -> Any:
    """Let LLVM give the calling function's loops 512 bits, where the CPU has them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # llvmlite's own `add` takes only the attributes that it knows.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of one element. It is only a hint, so it may lie past the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, Vector(array.dtype, 1))
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, is_data = word(0), word(3), word(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, keep_close, is_data])

    return types.void(array, index), emit


def _binary(build: Callable[..., Any]) -> Any:
    """An intrinsic from `build(builder, left, right, is_float)`; the left operand is a vector."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = _spread(context, builder, args[1], signature.args[1], left)
            return build(builder, args[0], other, isinstance(left.dtype, types.Float))

        return left(left, right), emit

    return operation


def _define(symbol: Any, on_floats: str, on_integers: str) -> None:
    operation = _binary(
        lambda builder, x, y, is_float: (
            getattr(builder, on_floats)(x, y, flags=["contract"])
            if is_float
            else getattr(builder, on_integers)(x, y)
        )
    )

    def resolve(left, right):  # type: ignore[no-untyped-def]  # must match the lambda's signature
        return (lambda left, right: operation(left, right)) if isinstance(left, Vector) else None

    overload(symbol, jit_options={"forceinline": True})(resolve)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "")
_define(operator.and_, "", "and_")
_define(operator.or_, "", "or_")
_define(operator.xor, "", "xor")
_define(operator.lshift, "", "shl")
_define(operator.rshift, "", "lshr")

minimum = _binary(lambda b, x, y, _: b.select(b.fcmp_ordered("<", x, y), x, y))
zero_below = _binary(lambda b, x, y, _: b.select(b.fcmp_ordered("<", x, y), x.type(None), x))


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(left.width))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(left, right), emit


@intrinsic
def any_zero(_: Any, left: Any, right: Any) -> Any:
    """Whether either vector of integers has a 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_zero = (builder.icmp_unsigned("==", each, each.type(None)) for each in args)
        packed = builder.bitcast(builder.or_(*is_zero), ir.IntType(left.width))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(left, right), emit


@intrinsic
def flush_denormals(_: Any, wanted: Any) -> Any:
    """Set whether this thread rounds denormal results to zero, and give the setting it had.

    Only x86 is switched: Intel's cores take a slow path for each such result.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not builder.module.triple.startswith("x86_64"):
            return args[0]
        word = ir.IntType(32)
        slot = cgutils.alloca_once(builder, word)
        bit = word(1 << 15)  # FTZ, in the MXCSR register
        address = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(read, [address])
        before = builder.load(slot)
        on = builder.or_(before, bit)
        off = builder.and_(before, builder.not_(bit))
        builder.store(builder.select(args[0], on, off), slot)
        builder.call(write, [address])
        return builder.icmp_unsigned("==", before, on)

    return types.boolean(types.boolean), emit


def _conversion(instruction: str, dtype: Any) -> Any:
    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        result = Vector(dtype, value.width) if isinstance(value, Vector) else dtype

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(args[0], context.get_value_type(result))

        return result(value), emit

    return convert


# These take 32-bit scalars too.
signed_to_float = _conversion("sitofp", types.float32)
widened = _conversion("fpext", types.float64)
bits_of_float = _conversion("bitcast", types.int32)
float_of_bits = _conversion("bitcast", types.float32)
