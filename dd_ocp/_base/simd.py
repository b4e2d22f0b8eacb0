"""SIMD vectors for use within kernels: of ``LANE_COUNT`` floats, and of ``DOUBLE_COUNT`` doubles.

A vector stays in registers while a sum is accumulated, where Numba's own loops keep it in memory.
Vectors support ``+``, ``-`` and ``*``, and LLVM splits them to suit the processor. Doubles are
addressed by integers, so that a kernel with one signature reads any number of arrays; their owner
must keep them alive. This module imports Numba, so it is imported on first use.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANE_COUNT = 16  # one cache line
DOUBLE_COUNT = 32  # four AVX-512 registers or eight of AVX2, enough to hide the latency of a sum
DOUBLE_SIZE = 8  # in bytes

_Intrinsic = tuple[Any, Callable[..., Any]]  # a signature and its code generator
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _VectorType(types.Type):
    """Numba's type of the vector ``llvm_type``."""

    def __init__(self, llvm_type: Any) -> None:
        super().__init__(f"vector_{llvm_type.count}_{llvm_type.element}")
        self.llvm_type = llvm_type


_VECTOR = _VectorType(ir.VectorType(ir.FloatType(), LANE_COUNT))
_DOUBLES = _VectorType(ir.VectorType(ir.DoubleType(), DOUBLE_COUNT))


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        super().__init__(manager, vector_type, vector_type.llvm_type)


def _register_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(
        lambda _: lambda a, b: a if isinstance(a, _VectorType) and a == b else None
    )
    lower_builtin(function, _VectorType, _VectorType)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


for _function, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _register_operator(_function, _instruction)


def _select_lanes(builder: Any, vector: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(indices))(indices))


def _emit_broadcast(builder: Any, scalar: Any, count: int) -> Any:
    vector = ir.VectorType(scalar.type, count)(ir.Undefined)
    return _select_lanes(builder, builder.insert_element(vector, scalar, _INT32(0)), [0] * count)


def _get_pointer(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
    """Return the address of ``array[indices]``, which are the first two ``arguments``."""
    array_type, index_types = signature.args[:2]
    assert array_type.dtype == types.float32 and array_type.layout == "C"
    array = context.make_array(array_type)(context, builder, arguments[0])
    pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), index_types, strict=True)
    indices = [context.cast(builder, index, index_type, types.intp) for index, index_type in pairs]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.llvm_type.as_pointer())


@intrinsic
def load_vector(typing_context: Any, array: Any, indices: Any) -> _Intrinsic:
    """Return the values from ``array[indices]`` on, along the last axis. No bound is checked."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
        pointer = _get_pointer(context, builder, signature, arguments)
        return builder.load(pointer, align=4, typ=_VECTOR.llvm_type)

    return _VECTOR(array, indices), generate_code


@intrinsic
def store_vector(typing_context: Any, array: Any, indices: Any, vector: Any) -> _Intrinsic:
    """Write ``vector`` where :func:`load_vector` reads."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> None:
        builder.store(arguments[2], _get_pointer(context, builder, signature, arguments), align=4)

    return types.void(array, indices, vector), generate_code


@intrinsic
def broadcast_scalar(typing_context: Any, value: Any) -> _Intrinsic:
    """Return the vector with ``value`` in each lane."""

    def generate_code(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
        return _emit_broadcast(builder, arguments[0], LANE_COUNT)

    return _VECTOR(types.float32), generate_code


def _emit_pointer(builder: Any, address: Any, start: Any, vector_type: Any) -> Any:
    address = builder.add(address, builder.mul(start, _INT64(DOUBLE_SIZE)))
    return builder.inttoptr(address, vector_type.as_pointer())


def _emit_padded_load(builder: Any, address: Any, start: Any, size: Any, count: int) -> Any:
    """Load ``count`` values from ``start`` on, with zeros for those outside ``range(size)``.

    Only a partial vector uses a masked load, which some processors emulate lane by lane.
    """
    vector_type = ir.VectorType(ir.DoubleType(), count)
    pointer = _emit_pointer(builder, address, start, vector_type)
    result = cgutils.alloca_once(builder, vector_type)
    is_whole = builder.and_(
        builder.icmp_signed(">=", start, _INT64(0)),
        builder.icmp_signed("<=", builder.add(start, _INT64(count)), size),
    )
    starts, sizes = (
        _emit_broadcast(builder, builder.trunc(n, _INT32), count) for n in (start, size)
    )
    mask = builder.icmp_unsigned("<", builder.add(starts, starts.type([*range(count)])), sizes)
    with builder.if_else(is_whole) as (whole, partial):
        with whole:
            builder.store(builder.load(pointer, align=DOUBLE_SIZE, typ=vector_type), result)
        with partial:
            arguments = [pointer, _INT32(DOUBLE_SIZE), mask, vector_type(None)]
            signature = ir.FunctionType(vector_type, [argument.type for argument in arguments])
            name = f"llvm.masked.load.v{count}f64.p0"
            function = cgutils.get_or_insert_function(builder.module, signature, name)
            builder.store(builder.call(function, arguments), result)
    return builder.load(result)


@intrinsic
def broadcast_double(typing_context: Any, value: Any) -> _Intrinsic:
    """Return ``value`` in each lane."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return _emit_broadcast(builder, arguments[0], DOUBLE_COUNT)

    return _DOUBLES(types.float64), generate_code


@intrinsic
def load_doubles(typing_context: Any, address: Any, start: Any) -> _Intrinsic:
    """Return the values from ``start`` on of the array at ``address``, which must have them all."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        pointer = _emit_pointer(builder, arguments[0], arguments[1], _DOUBLES.llvm_type)
        return builder.load(pointer, align=DOUBLE_SIZE, typ=_DOUBLES.llvm_type)

    return _DOUBLES(types.int64, types.int64), generate_code


@intrinsic
def store_doubles(typing_context: Any, address: Any, start: Any, values: Any) -> _Intrinsic:
    """Write ``values`` where :func:`load_doubles` would read them."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> None:
        pointer = _emit_pointer(builder, arguments[0], arguments[1], _DOUBLES.llvm_type)
        builder.store(arguments[2], pointer, align=DOUBLE_SIZE)

    return types.void(types.int64, types.int64, _DOUBLES), generate_code


@intrinsic
def load_padded_doubles(typing_context: Any, address: Any, start: Any, size: Any) -> _Intrinsic:
    """Return the values from ``start`` on of an array of ``size`` values, and zeros outside it."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        address, start, size = arguments
        return _emit_padded_load(builder, address, start, size, DOUBLE_COUNT)

    return _DOUBLES(types.int64, types.int64, types.int64), generate_code


@intrinsic
def load_repeated_doubles(typing_context: Any, address: Any, start: Any, size: Any) -> _Intrinsic:
    """Return the first half of what :func:`load_padded_doubles` does, with each value twice."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        address, start, size = arguments
        values = _emit_padded_load(builder, address, start, size, DOUBLE_COUNT // 2)
        return _select_lanes(builder, values, [lane // 2 for lane in range(DOUBLE_COUNT)])

    return _DOUBLES(types.int64, types.int64, types.int64), generate_code


@intrinsic
def get_address(typing_context: Any, array: Any) -> _Intrinsic:
    """Return the address of the first value of ``array``."""

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return builder.ptrtoint(
            context.make_array(array)(context, builder, *arguments).data, _INT64
        )

    return types.int64(array), generate_code
