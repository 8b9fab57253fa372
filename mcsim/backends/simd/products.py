"""Compiled functions for sums and products of arrays that hold a batch of realisations.

A function with the arguments `part` and `parts` does the work of thread `part` out of `parts`.
"""

import numpy as np

from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, constant, convert, load, store
from mcsim.backends.simd.tiles import TILE, multiply_tile
from mcsim.base.arrays import Array

MIXED_FIELDS = 3  # `mix` is unrolled for the T, E and B of one channel


@kernel
def mix(matrices: Array, flat: Array, width: int, part: int, parts: int) -> None:
    """Multiply (T, E, B) in each mode (l, m) by the 3 x 3 matrix `matrices[l]`, in place."""
    for ell in range(part, len(matrices), parts):
        rows = slice(width * ell**2, width * (ell + 1) ** 2)
        t, e, b = flat[0, rows], flat[1, rows], flat[2, rows]
        (tt, te, tb), (et, ee, eb), (bt, be, bb) = matrices[ell]
        for i in range(len(t)):
            x, y, z = t[i], e[i], b[i]
            t[i] = tt * x + te * y + tb * z
            e[i] = et * x + ee * y + eb * z
            b[i] = bt * x + be * y + bb * z


@inline
def _wide(modes: Array, row: int) -> Array:
    """Read one row of `modes` (one number for each realisation) as a double-precision vector."""
    return convert(load(modes, row), np.float64)


@kernel
def sum_over_m(
    first: Array, second: Array, pairs: Array, sums: Array, part: int, parts: int
) -> None:
    """For each pair of fields (a, b), sum first[a] times second[b] over m, in double precision.

    The results are written to `sums`, which has the shape (pair, l, realisation).
    """
    multipoles = sums.shape[1]
    for ell in range(part, multipoles, parts):
        for pair in range(len(pairs)):
            a = pairs[pair, 0] * first.shape[1] + ell**2
            b = pairs[pair, 1] * second.shape[1] + ell**2
            real, imaginary = _wide(first, a) * _wide(second, b), convert(0.0, sums)
            for j in range(1, 2 * ell, 2):
                real = real + _wide(first, a + j) * _wide(second, b + j)
                imaginary = imaginary + _wide(first, a + j + 1) * _wide(second, b + j + 1)
            store(sums, pair * multipoles + ell, real + imaginary)


@kernel
def add_scaled(total: Array, factors: Array, values: Array) -> None:
    """Add factors[pixel] * values[pixel] to total[pixel], for all pixels and realisations."""
    for pixel in range(len(total)):
        store(total, pixel, load(total, pixel) + load(values, pixel) * factors[pixel])


@kernel
def scale(values: Array, factors: Array) -> None:
    """Multiply values[mode] by factors[mode], for all modes and realisations."""
    for mode in range(len(values)):
        store(values, mode, load(values, mode) * factors[mode])


@kernel
def add_inner(total: Array, first: Array, second: Array) -> None:
    """Add the dot product of `first` and `second` to `total`, separately for each realisation."""
    running = load(total, 0)
    for pixel in range(len(first)):
        running = running + convert(load(first, pixel) * load(second, pixel), total)
    store(total, 0, running)


def times(matrix: Array, columns: Array) -> Array:
    """Return matrix @ columns in double precision, for a batch of columns."""
    if len(matrix) < TILE:
        return matrix @ columns
    # For so few columns BLAS would spend most of its time in repacking the matrix.
    result = buffers.empty((len(matrix), LANES), np.float64)
    threads.share(_multiply, constant(matrix), np.ascontiguousarray(columns, np.float64), result)
    return result


@kernel
def _multiply(matrix: Array, batch: Array, out: Array, part: int, parts: int) -> None:
    """Fill `out` with matrix @ batch, where `batch` has one column for each realisation."""
    rows, columns = matrix.shape
    for start in range(TILE * part, rows, TILE * parts):
        top = min(start, rows - TILE)
        multiply_tile(
            (out, top, 1), (matrix, top * columns, columns, 1), (batch, 0, 1), columns, False
        )


@kernel
def is_zero(flat: Array) -> bool:
    """Return whether every number is zero, stopping early if a nonzero number is found."""
    for start in range(0, len(flat), 1024):
        piece, has_nonzero = flat[start : start + 1024], False
        for i in range(len(piece)):
            has_nonzero |= piece[i] != 0
        if has_nonzero:
            return False
    return True
