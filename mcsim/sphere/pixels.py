"""A matrix over T, Q, U in every pixel: (row, column, pixel), or (row, pixel) if it is diagonal."""

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.sphere.labels import STOKES


def diagonal(matrix: Array) -> Array:
    return matrix if matrix.ndim == 2 else np.einsum("iip->ip", matrix)


def by_stokes(maps: Array) -> Array:
    """One map for all, or one for T and one for polarisation, as (Stokes, pixel)."""
    return np.broadcast_to(maps, (len(STOKES), len(maps))) if maps.ndim == 1 else maps[[0, 1, 1]]


def of_spin(maps: Array, polarised: bool) -> Array:
    """From the same, the map for T or that for polarisation."""
    return maps if maps.ndim == 1 else maps[int(polarised)]


def in_any(masks: Array) -> Array:
    """The pixels that a mask keeps, or that either of two does."""
    return masks > 0 if masks.ndim == 1 else masks.max(axis=0) > 0


def entries(matrix: Array) -> dict[tuple[int, int], Array]:
    """The maps of the matrix by row and column, without those that a diagonal one lacks."""
    if matrix.ndim == 2:
        return {(row, row): values for row, values in enumerate(matrix)}
    return {(row, column): matrix[row, column] for column, row in np.ndindex(matrix.shape[:2])}


def product(matrix: Array, maps: Array, spent: Array | None = None) -> Array:
    """The matrix times a batch of maps in every pixel, plus `spent`, which is used up."""
    return backends.current().pointwise(entries(matrix), maps, spent)
