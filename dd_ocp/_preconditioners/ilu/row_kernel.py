"""The kernel for sparse products and triangular solves, on a vector or on a block of columns.

A row of a block is one LLVM vector, which stays in registers while a matrix row is summed. Numba's
own loops keep it in memory, and take over twice as long. ``benchmarks/distant.py`` compares it with
SciPy and PETSc. This module imports Numba, so it is imported on first use.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.ilu.columns import BLOCK_WIDTH

# The independent sums of a row's product with one vector. With one sum, each term waits for the
# last one, and a solve with exact factors takes twice as long.
_SUM_COUNT = 4


@intrinsic
def _add_row_product(
    typing_context: Any,
    columns: Any,
    values: Any,
    entries: Any,
    factor: Any,
    b: Any,
    x: Any,
    out: Any,
    i: Any,
) -> tuple[Any, Callable[..., None]]:
    """Compute ``out[i] = factor * b[i] + values @ x[columns]``, in the precision of ``x``.

    The sum is over the range ``entries``. Slices in its place would each update a reference count.
    """
    signature = types.void(columns, values, entries, factor, b, x, out, i)

    def generate_code(context: Any, builder: Any, _: Any, arguments: list[Any]) -> None:
        column_array, value_array, bounds, row_factor, b_array, x_array, out_array, row = (
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        width, index_type = BLOCK_WIDTH if x.ndim == 2 else 1, ir.IntType(64)
        row_type, alignment = ir.VectorType(context.get_value_type(x.dtype), width), 4

        def get_row_pointer(array: Any, index: Any) -> Any:
            offset = builder.mul(builder.zext(index, index_type), index_type(width))
            return builder.bitcast(builder.gep(array.data, [offset]), row_type.as_pointer())

        def scale_row(scalar: Any, array: Any, index: Any) -> Any:
            scalar = context.cast(builder, scalar, types.float64, x.dtype)
            first_lane = builder.insert_element(row_type(ir.Undefined), scalar, index_type(0))
            zero_indices = ir.VectorType(ir.IntType(32), width)(None)
            lanes = builder.shuffle_vector(first_lane, first_lane, zero_indices)
            loaded = builder.load(get_row_pointer(array, index), align=alignment, typ=row_type)
            return builder.fmul(lanes, loaded, flags=["contract"])

        def add_term(total: Any, entry: Any) -> None:
            value, column = (
                builder.load(builder.gep(array.data, [entry]))
                for array in (value_array, column_array)
            )
            term = scale_row(value, x_array, column)
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        total = cgutils.alloca_once_value(builder, scale_row(row_factor, b_array, row))
        start, stop = (builder.zext(k, index_type) for k in cgutils.unpack_tuple(builder, bounds))
        if width == 1:
            sums = [total]
            sums += [
                cgutils.alloca_once_value(builder, row_type(None)) for _ in range(_SUM_COUNT - 1)
            ]
            stride = index_type(_SUM_COUNT)
            middle = builder.sub(stop, builder.urem(builder.sub(stop, start), stride))
            with cgutils.for_range_slice(builder, start, middle, stride, index_type) as (entry, _):
                for offset, partial_sum in enumerate(sums):
                    add_term(partial_sum, builder.add(entry, index_type(offset)))
            builder.store(reduce(builder.fadd, map(builder.load, reversed(sums))), total)
            start = middle
        with cgutils.for_range(builder, stop, start) as loop:
            add_term(total, loop.index)
        builder.store(builder.load(total), get_row_pointer(out_array, row), align=alignment)

    return signature, generate_code


@kernel
def add_row_products(
    csr: tuple[Array, Array, Array], rows: Array, factors: Array, b: Array, x: Array, out: Array
) -> None:
    """Compute ``out[i] = factors[i] * b[i] + (A x)[i]`` for each ``i`` in ``rows``, in that order.

    Args:
        csr: The row offsets and columns of ``A``, both unsigned, and its entries.
        b, x, out: C-contiguous arrays of one type: vectors, or blocks of ``BLOCK_WIDTH`` columns.
            They may be the same array, which gives a triangular solve.
    """
    indptr, indices, data = csr
    for i in rows:
        _add_row_product(indices, data, (indptr[i], indptr[i + 1]), factors[i], b, x, out, i)
