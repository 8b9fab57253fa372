"""Interpolation along the meridian, which lets the Legendre step run on fewer rings.

For one m, a sum of Legendre functions up to degree L is a trigonometric polynomial of degree L in
theta. So its values on a little more than L / 2 equally spaced northern rings, the "nodes", fix it
everywhere, while HEALPix with L = 2 nside has L northern rings. With the nodes a distance d apart,

    F(theta) = sum over the nodes j of F(theta_j) sinc(t) I0(beta sqrt(1 - t^2 / a^2)) / I0(beta),

where t = (theta - theta_j) / d, and the sum runs over |t| < a. The error is about exp(-beta) if
a = beta / (pi - L d) (Kaiser 1974). The nodes beyond the pole and the equator are mirror images of
northern nodes, with the signs (-1)^order and (-1)^(l - order).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import i0

from mcsim.backends.simd.compiling import inline
from mcsim.backends.simd.tiles import TILE, multiply_complex_tile
from mcsim.base.arrays import Array

_RECURSION_COST = 1.15  # the time of a term of the Legendre step, over that of an interpolation's
_WORTHWHILE = 0.95  # the nodes need tables of their own, so they must cut the time to this fraction
_SAMPLES = 32  # the number of orders at which the operations are counted


class MeridianNodes(NamedTuple):
    """The equally spaced colatitudes from which the rings of a grid are interpolated."""

    theta: Array
    spacing: float  # d
    half_width: float  # a
    beta: float
    orders: int  # the higher orders have such short sums that they are done on the rings


class BandedMatrix(NamedTuple):
    """A matrix whose rows, in groups of `TILE`, are zero outside the columns `start` to `stop`.

    `entries` has the axes (parity of the order, parity of l - order, group, column - start, row).
    """

    start: Array
    stop: Array
    entries: Array


def cheapest_nodes(theta: Array, lmax: int, dtype: np.dtype) -> MeridianNodes | None:
    """Return the nodes with which the Legendre step on the rings `theta` takes fewest operations.

    Returns None if it takes about as few on the rings themselves.
    """
    beta, orders = -np.log(float(np.finfo(dtype).eps)) - 2, np.arange(_SAMPLES) * lmax / _SAMPLES
    rings, direct = _rings_and_terms(theta, orders, lmax)
    best, least = None, _WORTHWHILE * direct.sum()
    for count in range((lmax // (2 * TILE) + 1) * TILE, 2 * lmax, TILE):
        spacing = np.pi / (2 * count)
        half_width = beta / (np.pi - lmax * spacing)
        nodes, margin = (np.arange(count) + 0.5) * spacing, half_width * spacing
        nodes = nodes[(nodes > theta[0] - margin) & (nodes < theta[-1] + margin)]
        costs = _rings_and_terms(nodes, orders, lmax)[1] + (2 * half_width + TILE) * rings
        cost, gaining = np.minimum(costs, direct).sum(), int(np.count_nonzero(costs < direct))
        if cost < least and half_width < count:  # wider sums would need a second mirror image
            best = MeridianNodes(nodes, spacing, half_width, beta, gaining * lmax // _SAMPLES)
            least = cost
    return best


def _rings_and_terms(theta: Array, orders: Array, lmax: int) -> tuple[Array, Array]:
    """Return how many of the rings `theta` need each of the `orders`, and the cost of their sums.

    A ring needs the l above m / sin(theta), and half of those have each parity.
    """
    cosecants = 1 / np.maximum(np.sin(theta[::-1]), 1 / (lmax + 1))
    rings = np.searchsorted(cosecants, lmax / np.maximum(orders, 0.5))
    terms = lmax * rings - orders * np.r_[0, np.cumsum(cosecants)][rings]
    return rings, _RECURSION_COST * terms / 2


def matrices(
    theta: Array, nodes: MeridianNodes, dtype: np.dtype
) -> tuple[BandedMatrix, BandedMatrix]:
    """Return the matrix that interpolates from `nodes` to the rings `theta`, and its transpose."""
    margin, signs = nodes.half_width * nodes.spacing, np.array([1, -1])[:, None, None, None]

    def weight(distance: Array) -> Array:
        weights, near = np.zeros(distance.shape), np.abs(distance) < margin
        window = i0(nodes.beta * np.sqrt(1 - (distance[near] / margin) ** 2)) / i0(nodes.beta)
        weights[near] = np.sinc(distance[near] / nodes.spacing) * window
        return weights

    def banded(rows: Array, columns: Array) -> BandedMatrix:
        groups = np.pad(rows, (0, -len(rows) % TILE), constant_values=np.inf).reshape(-1, TILE)
        start = np.searchsorted(columns, groups[:, 0] - margin)
        stop = np.searchsorted(columns, np.minimum(groups[:, -1], rows[-1]) + margin)
        indices = start[:, None] + np.arange((stop - start).max())
        row, column = groups[:, None], columns.take(indices, mode="clip")[..., None]
        entries = weight(np.abs(row - column)) + signs[:, None] * weight(row + column)
        entries = entries + signs * weight(np.pi - (row + column))
        return BandedMatrix(start, stop, entries.astype(dtype))

    return banded(theta, nodes.theta), banded(nodes.theta, theta)


def no_matrix(dtype: np.dtype) -> BandedMatrix:
    """Return a matrix with no rows, for a Legendre step that runs on the rings themselves."""
    return BandedMatrix(np.empty(0, int), np.empty(0, int), np.empty((2, 2, 0, 0, TILE), dtype))


@inline
def multiply_rows(
    matrix: BandedMatrix,
    order: int,
    parity: int,
    top: int,
    columns: tuple[int, int],
    source: tuple[Array, int, int],
    target: tuple[Array, int, int],
) -> None:
    """Compute `TILE` rows, from `top`, of the matrix times a batch of complex vectors.

    The vectors count as zero outside the range `columns`. `source` and `target` each hold an array,
    the place of entry 0 in it, and the distance between entries.
    """
    group, (groups, width) = top // TILE, matrix.entries.shape[2:4]
    start, stop = max(matrix.start[group], columns[0]), min(matrix.stop[group], columns[1])
    entry = ((2 * (order & 1) + parity) * groups + group) * width + start - matrix.start[group]
    multiply_complex_tile(
        (target[0], target[1] + top * target[2], target[2]),
        (matrix.entries, entry * TILE, 1, TILE),
        (source[0], source[1] + start * source[2], source[2]),
        stop - start,
        False,
    )
