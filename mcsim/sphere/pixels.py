"""A matrix over T, Q, U in every pixel: (3, 3, pixel), or (3, pixel) where it is diagonal."""

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import kernel
from mcsim.backends.simd.lanes import LANES, constant, convert, load, store
from mcsim.sphere.transforms import is_zero


def diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 2 else np.einsum("iip->ip", matrix)


def entry(matrix: Array, row: int, column: int) -> Array:
    if matrix.ndim == 3:
        return matrix[row, column]
    return matrix[row] if row == column else np.zeros(matrix.shape[1])


def product(matrix: Array, maps: Array) -> Array:
    result = buffers.zeros(maps.shape, maps.dtype)
    add_product(result, matrix, maps)
    return result


def add_product(total: Array, matrix: Array, maps: Array) -> None:
    for column in range(3):
        if not is_zero(maps[column]):
            for row in range(3) if matrix.ndim == 3 else [column]:
                add_scaled(total[row], entry(matrix, row, column), maps[column])


def add_scaled(total: Array, factors: Array, values: Array) -> None:
    """total += factors x values, for one field (pixel, realisation)."""
    if total.shape[1] == LANES:
        _add_scaled(total, constant(factors), np.require(values, total.dtype, "C"))
    else:
        total += factors[:, None] * values


@kernel
def _add_scaled(total: Array, factors: Array, values: Array) -> None:
    for pixel in range(len(total)):
        store(total, pixel, load(total, pixel) + load(values, pixel) * factors[pixel])


def inner(first: Array, second: Array) -> Array:
    """The sum of the product of two batches over fields and pixels, for each realisation."""
    total = np.zeros(first.shape[2])
    for one, other in zip(first, second, strict=True):
        if first.shape[2] != LANES:
            total += np.einsum("pl,pl->l", one, other)
        elif not (is_zero(one) or is_zero(other)):
            _add_inner(total, one, other)
    return total


@kernel
def _add_inner(total: Array, one: Array, other: Array) -> None:
    running = load(total, 0)
    for pixel in range(len(one)):
        running = running + convert(load(one, pixel) * load(other, pixel), total)
    store(total, 0, running)
