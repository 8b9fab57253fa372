"""A matrix over T, Q, U in every pixel: (row, column, pixel), or (row, pixel) if it is diagonal."""

import numpy as np

from mcsim import backends
from mcsim.arrays import Array


def diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 2 else np.einsum("iip->ip", matrix)


def entries(matrix: Array) -> dict[tuple[int, int], Array]:
    """The maps of the matrix by row and column, without those that a diagonal one lacks."""
    if matrix.ndim == 2:
        return {(row, row): values for row, values in enumerate(matrix)}
    return {(row, column): matrix[row, column] for column, row in np.ndindex(matrix.shape[:2])}


def product(matrix: Array, maps: Array, spent: Array | None = None) -> Array:
    """The matrix times a batch of maps in every pixel, plus `spent`, which is used up."""
    return backends.current().pointwise(entries(matrix), maps, spent)
