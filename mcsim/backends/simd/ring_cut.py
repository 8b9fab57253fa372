"""Compiled code that projects the lowest Fourier modes out of each ring of a map."""

import numpy as np

from mcsim.backends import threads
from mcsim.backends.ducc import cut_by_fft
from mcsim.backends.simd.compiling import kernel, spliced
from mcsim.backends.simd.lanes import LANES, constant, load, store
from mcsim.backends.simd.tiles import TILE, multiply_tile
from mcsim.base.arrays import Array
from mcsim.grids.grid import Rings

_MOST_ORDERS = 80  # to remove more Fourier modes than this, an FFT is quicker
_PADDING = 16  # room for the last TILE rows; it also keeps the stride from being a power of two


def cut_rings(maps: Array, rings: Rings, orders: int, weight: Array) -> Array:
    """Do `Backend.cut_rings` in place, on a contiguous batch."""
    if orders > _MOST_ORDERS:
        return cut_by_fft(maps, rings, orders, weight)
    order = np.argsort(rings.length, kind="stable")
    layout = rings.start[order], rings.count[order], rings.length[order]
    threads.share(_cut, maps, *layout, constant(weight), orders)
    return maps


@spliced
def _fill_basis(basis: Array, stored: int, length: int, orders: int) -> None:
    """Fill `basis` with the orthonormal rows 1, cos phi, sin phi, cos 2 phi, ... of one ring.

    The whole ring has `length` pixels, and only the first `stored` of them are filled in.
    """
    angles, scale = 2 * np.pi / length * np.arange(length), np.sqrt(2 / length)
    cosine, sine = scale * np.cos(angles), scale * np.sin(angles)
    basis[0, :stored] = length**-0.5
    for m in range(1, orders):
        turn = 0
        for pixel in range(stored):
            basis[2 * m - 1, pixel], basis[2 * m, pixel] = cosine[turn], sine[turn]
            turn += m - length * (turn + m >= length)


@kernel
def _cut(
    maps: Array,
    starts: Array,
    counts: Array,
    lengths: Array,
    weight: Array,
    orders: int,
    part: int,
    parts: int,
) -> None:
    """Remove the Fourier modes with |m| < `orders` from each ring of the maps, in place.

    The maps are multiplied by `weight` both before and after. The maps hold `counts` of the
    `lengths` pixels of each ring. Rings of equal length should be adjacent in these arrays, so that
    they can share one table of sines and cosines.
    """
    count, stride = 2 * orders - 1, counts.max() + _PADDING
    basis = np.zeros((count + TILE, stride), maps.dtype)
    amplitudes, low = (
        np.zeros((count + TILE, LANES), maps.dtype),
        np.zeros((stride, LANES), maps.dtype),
    )
    basis_length = 0
    for ring in range(part, len(starts), parts):
        first, stored, length = starts[ring], counts[ring], lengths[ring]
        ring_weight = weight[first : first + stored]
        if length <= count or not ring_weight.any():
            maps[:, first : first + stored] = 0
            continue
        if length != basis_length:
            _fill_basis(basis, stored, length, orders)
            basis_length = length
        for field in range(len(maps)):
            row = field * maps.shape[1] + first
            for pixel in range(stored):
                store(maps, row + pixel, load(maps, row + pixel) * ring_weight[pixel])
            for top in range(0, count, TILE):
                table = basis, top * stride, stride, 1
                multiply_tile((amplitudes, top, 1), table, (maps, row, 1), stored, False)
            for top in range(0, stored, TILE):
                multiply_tile(
                    (low, top, 1), (basis, top, 1, stride), (amplitudes, 0, 1), count, False
                )
            for pixel in range(stored):
                store(
                    maps,
                    row + pixel,
                    (load(maps, row + pixel) - load(low, pixel)) * ring_weight[pixel],
                )
