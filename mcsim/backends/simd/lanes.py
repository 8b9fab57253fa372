"""A SIMD vector type for numba. Each element ("lane") of a vector belongs to one realisation.

A batch of realisations is a C-contiguous array whose last axis has LANES entries. The compiled code
treats it as a list of rows of LANES numbers, whatever its other axes are. LLVM fits the vectors to
the processor's registers, so the same source code works for AVX-512, AVX2 and NEON.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from mcsim.base.arrays import Array

LANES = 16

_INDEX = ir.IntType(32)
FUSE = ("contract",)  # LLVM may fuse a multiply and an add, but may not reorder arithmetic


def constant(values: Array) -> Array:
    """Return the values as a read-only, contiguous float64 array.

    numba compiles a function again for each type of array. Converting to this one type avoids that.
    """
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view


class Lanes(types.Type):
    """The numba type of a vector of LANES numbers of type `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def has_avx512(context: Any) -> bool:
    """Return whether the code is being compiled for a processor with 32 registers of 512 bits."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


@intrinsic
def has_wide_registers(_: Any) -> Any:
    """Return `has_avx512` in compiled code, as a constant."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(has_avx512(context))


def spread(builder: Any, scalar: Any) -> Any:
    """Emit the LLVM code that copies one number into every element of a SIMD vector."""
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, LANES)(None))


def _as_lanes(context: Any, builder: Any, value: Any, value_type: Any, wanted: Lanes) -> Any:
    if isinstance(value_type, Lanes):
        return value
    return spread(builder, context.cast(builder, value, value_type, wanted.dtype))


def data_of(context: Any, builder: Any, array: Any, array_type: Any) -> Any:
    """Emit the LLVM code for a pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


def row_at(builder: Any, data: Any, row: Any, element: Any) -> Any:
    """Emit the LLVM code for a pointer to the vector that starts at data[row * LANES]."""
    pointer = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(pointer, ir.VectorType(element, LANES).as_pointer())


def _first_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    data = data_of(context, builder, args[0], array_type)
    return row_at(builder, data, args[1], context.get_value_type(array_type.dtype))


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of an array, which holds one number for each realisation, as a SIMD vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_first_row(context, builder, signature, args), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a SIMD vector to one row of an array. A plain number fills the whole row."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _as_lanes(context, builder, args[2], value, Lanes(array.dtype))
        builder.store(vector, _first_row(context, builder, signature, args), align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Ask the processor to load a row of `array` into its cache. The row may be out of range."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = builder.bitcast(_first_row(context, builder, signature, args), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [start.type, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        for offset in range(0, LANES * array.dtype.bitwidth // 8, 64):
            line = builder.gep(start, [_INDEX(offset)])
            builder.call(hint, [line, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), emit


@intrinsic
def convert(_: Any, value: Any, like: Any) -> Any:
    """Convert a SIMD vector to another number type, which `like` gives as a type or an array.

    If `value` is a plain number, it is converted and copied into every element of a vector.
    """
    result = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(value, Lanes) or value == result:
            return _as_lanes(context, builder, args[0], value, result)
        wider = result.dtype.bitwidth > value.dtype.bitwidth
        if isinstance(value.dtype, types.Float):
            cast = builder.fpext if wider else builder.fptrunc
        elif isinstance(result.dtype, types.Float):
            cast = builder.sitofp if value.dtype.signed else builder.uitofp
        else:
            cast = builder.zext if wider else builder.trunc
        return cast(args[0], context.get_value_type(result))

    return result(value, like), emit


@intrinsic
def reinterpret(_: Any, value: Any, like: Any) -> Any:
    """Treat the bits of a SIMD vector as numbers of the type `like`, without changing the bits."""
    result = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(value, like), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of each element of a SIMD vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        shape = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return value(value), emit


def _shuffled(builder: Any, first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
    """Emit the LLVM code that fills each four lanes from those of two vectors, by one `pattern`."""
    lanes = [start + lane for start in range(0, LANES, 4) for lane in pattern]
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, LANES)(lanes))


@intrinsic
def exchanged(_: Any, value: Any) -> Any:
    """Exchange the middle two of each four lanes of a SIMD vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffled(builder, args[0], args[0], (0, 2, 1, 3))

    return value(value), emit


@intrinsic
def wide_product(_: Any, value: Any, factor: Any) -> Any:
    """Multiply a vector of 32-bit words by one word, and return the high and the low words.

    The results have their lanes `exchanged`, because that order takes the fewest instructions.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), LANES // 2)
        pairs, low = builder.bitcast(args[0], wide), wide(2**32 - 1)
        factors = builder.and_(builder.bitcast(spread(builder, args[1]), wide), low)
        even, odd = (
            builder.bitcast(builder.mul(words, factors), args[0].type)
            for words in (builder.and_(pairs, low), builder.lshr(pairs, wide(32)))
        )
        patterns = (1, 3, LANES + 1, LANES + 3), (0, 2, LANES, LANES + 2)
        halves = [_shuffled(builder, even, odd, pattern) for pattern in patterns]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(value, 2)(value, types.uint32), emit


def _define(symbol: Any, on_floats: str, on_integers: str) -> None:
    """Define a Python operator, such as +, for SIMD vectors. One operand may be a plain number.

    `on_floats` and `on_integers` name the LLVM instructions that do the operation.
    """

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            x = _as_lanes(context, builder, args[0], left, result)
            y = _as_lanes(context, builder, args[1], right, result)
            if isinstance(result.dtype, types.Float):
                return getattr(builder, on_floats)(x, y, flags=FUSE)
            return getattr(builder, on_integers)(x, y)

        return result(left, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants both signatures alike
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: apply(left, right)

    overload(symbol, jit_options={"forceinline": True})(choose)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "")
_define(operator.and_, "", "and_")
_define(operator.or_, "", "or_")
_define(operator.xor, "", "xor")
_define(operator.lshift, "", "shl")
_define(operator.rshift, "", "lshr")
