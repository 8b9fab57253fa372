"""The inner loop of the product of a matrix and a batch of realisations.

One call computes `TILE` rows of the product, and keeps the sums in the processor's registers.

The call is `multiply_tile(target, table, source, count, add)`. The first three arguments each hold
an array, a starting index and strides. They are target = (out, o, step) for the result,
table = (numbers, t, down, along) for the matrix, and source = (rows, s, stride) for the batch. For
r < TILE and j = 0, the call computes

    out[o + r step + j] = sum over k < count of numbers[t + r down + k along] rows[s + k stride + j]

`multiply_complex_tile` does the same for j = 0 and 1, the real and imaginary parts. With `add`, the
sum is added to `out`. An index into `numbers` selects one number. An index into `out` or `rows`
selects a row of LANES numbers, one for each realisation.
"""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mcsim.backends.simd.lanes import FUSE, LANES, data_of, has_avx512, row_at, spread

TILE = 8


def _groups(context: Any, bits: int, columns: int) -> list[list[tuple[int, int]]]:
    """Divide the (row, column) cells of a tile into groups whose sums fit in the registers.

    `bits` is the size of one number. A processor may need ten independent sums to keep busy, so
    twelve of the sixteen registers of AVX2 hold sums where the shape of the tile allows it.
    """

    def block(rows: range, sides: Iterable[int]) -> list[tuple[int, int]]:
        return list(itertools.product(rows, sides))

    cells = (32 * 512 if has_avx512(context) else 16 * 256) // 2 // (LANES * bits)
    if (cells, columns) == (4, 2):
        return [block(range(6), [0]), block(range(6), [1]), block(range(6, TILE), [0, 1])]
    height, width = min(cells, TILE), min(max(cells // TILE, 1), columns)
    corners = itertools.product(range(0, TILE, height), range(0, columns, width))
    return [block(range(top, top + height), range(j, j + width)) for top, j in corners]


def _emit(context: Any, builder: Any, signature: Any, args: Any, columns: int) -> None:
    """Generate the LLVM code that computes `TILE` rows of the product of a matrix and a batch.

    Each entry of the batch has `columns` parts: 1 if it is real, and 2 if it is complex.
    """

    def unpack(position: int) -> list[Any]:
        array, *indices = cgutils.unpack_tuple(builder, args[position])
        return [data_of(context, builder, array, signature.args[position][0]), *indices]

    def offset(start: Any, times: Any, step: Any, extra: int = 0) -> Any:
        times = start.type(times) if isinstance(times, int) else times
        return builder.add(builder.add(start, builder.mul(times, step)), start.type(extra))

    (out, o, step), (numbers, t, down, along), (rows, s, stride) = map(unpack, range(3))
    dtype = signature.args[0][0].dtype
    element = context.get_value_type(dtype)
    zero = ir.VectorType(element, LANES)(None)
    for cells in _groups(context, dtype.bitwidth, columns):
        sums = {c: cgutils.alloca_once_value(builder, zero) for c in cells}
        with cgutils.for_range(builder, args[3]) as loop:
            sources = {j: offset(s, loop.index, stride, j) for _, j in cells}
            values = {
                j: builder.load(row_at(builder, rows, i, element), align=4)
                for j, i in sources.items()
            }
            column = offset(t, loop.index, along)
            for r, j in cells:
                number = builder.load(builder.gep(numbers, [offset(column, r, down)]))
                term = builder.fmul(spread(builder, number), values[j], flags=FUSE)
                builder.store(builder.fadd(builder.load(sums[r, j]), term, flags=FUSE), sums[r, j])
        places = {c: row_at(builder, out, offset(o, c[0], step, c[1]), element) for c in cells}
        with builder.if_then(args[4]):
            for cell in cells:
                total = builder.fadd(builder.load(sums[cell]), builder.load(places[cell], align=4))
                builder.store(total, sums[cell])
        for cell in cells:
            builder.store(builder.load(sums[cell]), places[cell], align=4)


def _product(columns: int) -> Any:
    """Return a numba function that computes `TILE` rows of a real matrix times a batch.

    `columns` is 1 for a batch of real numbers, and 2 for complex numbers.
    """
    emit = partial(_emit, columns=columns)

    @intrinsic
    def multiply(_: Any, target: Any, table: Any, source: Any, count: Any, add: Any) -> Any:
        plain = [types.Tuple(list(map(types.unliteral, t))) for t in (target, table, source)]
        return types.void(*plain, types.intp, types.boolean), emit

    return multiply


multiply_tile, multiply_complex_tile = _product(1), _product(2)
