"""The HEALPix grid in RING order."""

import math
from collections.abc import Iterator

import ducc0
import numpy as np
from scipy import sparse

from mcsim.arrays import Array

_PIECE = 2**20


def pixel_count(nside: int) -> int:
    return 12 * nside**2


def pixel_area(nside: int) -> float:
    return 4 * math.pi / pixel_count(nside)


def nside_of(pixels: int) -> int:
    return math.isqrt(pixels // 12)


def directions(nside: int) -> Array:
    """Unit vectors (pixel, 3) to the pixel centres."""
    return ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(pixel_count(nside)))


def pieces(pixels: int) -> Iterator[slice]:
    """A map in parts, so that the arithmetic on a fine grid needs no copies of the whole."""
    return (slice(first, min(first + _PIECE, pixels)) for first in range(0, pixels, _PIECE))


def coarsen(values: Array, nside: int) -> Array:
    """The mean of maps (..., pixel) over each pixel of a grid that is no finer."""
    fine, coarse = (
        ducc0.healpix.Healpix_Base(n, "RING") for n in (nside_of(values.shape[-1]), nside)
    )
    parts, maps = fine.npix() // coarse.npix(), values.reshape(-1, fine.npix())
    nested = np.zeros((len(maps), coarse.npix()))
    for piece in pieces(fine.npix()):
        owner = fine.ring2nest(np.arange(piece.start, piece.stop)) // parts
        nested += [np.bincount(owner, one[piece], coarse.npix()) for one in maps]
    sums = nested[:, coarse.ring2nest(np.arange(coarse.npix()))]
    return sums.reshape(*values.shape[:-1], -1) / parts


def parts_of(pixels: slice, nside: int, fine: int) -> Array:
    """Return the pixels (pixel, part) of a finer grid that make up these of a coarser one."""
    large, small = (ducc0.healpix.Healpix_Base(n, "RING") for n in (nside, fine))
    parts = small.npix() // large.npix()
    first = parts * large.ring2nest(np.arange(pixels.start, pixels.stop))
    return small.nest2ring(first[:, None] + np.arange(parts))


def averaging(fine: int, nside: int) -> sparse.csr_array:
    """Return the matrix that averages maps of a finer grid over each pixel of a coarser one."""
    parts = parts_of(slice(0, pixel_count(nside)), nside, fine)
    shares = np.full(parts.size, 1 / parts.shape[1], np.float32)
    return sparse.csr_array((shares, parts.ravel(), parts.shape[1] * np.arange(len(parts) + 1)))


def border(kept: Array) -> Array:
    """Those kept pixels that touch one that is not."""
    base = ducc0.healpix.Healpix_Base(nside_of(len(kept)), "RING")
    touching = np.zeros(len(kept), bool)
    for cut in np.array_split(np.flatnonzero(~kept), 16):
        neighbours = base.neighbors(cut)
        touching[neighbours[neighbours >= 0]] = True
    return touching & kept
