"""SIMD vectors for compiled kernels, where LLVM would not keep a tile of sums in registers by itself.

A vector is a whole number of this processor's registers. `room` is the number of entries left in the row: a load
gives 0 beyond it, and a store writes nothing there. Arrays are contiguous, and indexed as if flat.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_model

from fedpd.kernels.memory import CACHE_LINE

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
SPAN = 2 if REGISTER_BYTES == 32 else 4
"""The registers in a wide vector. Four such vectors take half of all there are."""

_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({lanes} x {dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _repeated(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)(None))


def _call(builder: Any, name: str, kind: Vector, result: Any, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name.format(f'v{kind.lanes}f{kind.dtype.bitwidth}')}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), arguments, fastmath=flags)


def _holds(array: Any, kind: Vector) -> bool:
    return array.dtype == kind.dtype and array.layout == "C"


def _place(context: Any, builder: Any, signature: Any, arguments: Any, kind: Vector) -> tuple[Any, Any, Any]:
    """From (array, at, room): the address, whether all lanes are inside the row, and which are."""
    at, room = (context.cast(builder, arguments[k], signature.args[k], types.int64) for k in (1, 2))
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    address = builder.bitcast(builder.gep(data, [at]), context.get_value_type(kind).as_pointer())
    lanes = ir.VectorType(_INDEX, kind.lanes)(list(range(kind.lanes)))
    inside = builder.icmp_signed("<", lanes, _repeated(builder, builder.trunc(room, _INDEX), kind.lanes))
    return address, builder.icmp_signed(">=", room, room.type(kind.lanes)), inside


@intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, registers: Any) -> Any:
    """A vector of the array's type."""
    kind = Vector(array.dtype, registers.literal_value * REGISTER_BYTES * 8 // array.dtype.bitwidth)
    return kind(array, registers), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def lanes(_: Any, vector: Any) -> Any:
    return types.int64(vector), lambda context, *_: context.get_constant(types.int64, vector.lanes)


@intrinsic
def load(_: Any, array: Any, at: Any, room: Any, like: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, inside = _place(context, builder, signature, arguments, like)
        zero = context.get_value_type(like)(None)
        result = cgutils.alloca_once(builder, zero.type)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=1), result)
            with masked:
                part = _call(builder, "masked.load.{}.p0", like, zero.type, address, _INDEX(1), inside, zero)
                builder.store(part, result)
        return builder.load(result)

    return (like(array, at, room, like), build) if _holds(array, like) else None


@intrinsic
def store(_: Any, array: Any, at: Any, room: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, whole, inside = _place(context, builder, signature, arguments, vector)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(arguments[3], address, align=1)
            with masked:
                _call(builder, "masked.store.{}.p0", vector, ir.VoidType(), arguments[3], address, _INDEX(1), inside)

    return (types.none(array, at, room, vector), build) if _holds(array, vector) else None


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, where a is a vector or a number."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first, second, third = arguments
        if a != b:
            first = _repeated(builder, context.cast(builder, first, a, b.dtype), b.lanes)
        return _call(builder, "fmuladd.{}", b, third.type, first, second, third)

    return b(a, b, c), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        zero = context.get_constant(vector.dtype, -0.0)
        return _call(builder, "vector.reduce.fadd.{}", vector, zero.type, zero, arguments[0], flags=("reassoc",))

    return vector.dtype(vector), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any, like: Any) -> Any:
    """Start to bring a vector into the nearest cache. It may lie beyond the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        for lane in range(0, like.lanes, 8 * CACHE_LINE // like.dtype.bitwidth):
            address = builder.gep(data, [builder.add(arguments[1], arguments[1].type(lane))])
            read, keep, not_code = _INDEX(0), _INDEX(3), _INDEX(1)
            _call(
                builder,
                "prefetch.p0",
                like,
                ir.VoidType(),
                builder.bitcast(address, cgutils.voidptr_t),
                read,
                keep,
                not_code,
            )

    return types.none(array, types.int64, like), build
