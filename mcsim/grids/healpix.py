"""The HEALPix grid in RING order.

Whether a map that is said to be RING is in truth NESTED.

A sky or a mask is smoother between true neighbours than between other pixels, so the ordering under
which it is smoother is the right one. White noise looks the same under both.
"""

import functools
import math
from collections.abc import Iterator

import ducc0
import numpy as np
from ducc0.healpix import Healpix_Base
from scipy import sparse

from mcsim.base.arrays import Array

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


_PAIRS = 4000
_LEAST_NSIDE = 8  # fewer pixels could seem smooth by chance
_FEWEST_STEPS = 100
_MUCH_SMOOTHER = 0.7


def looks_nested(values: Array, kept: Array | None = None) -> bool:
    """Whether a map is much smoother as NESTED than as RING, in the pixels that are `kept`."""
    nside = nside_of(len(values))
    if nside < _LEAST_NSIDE or nside.bit_count() != 1:
        return False
    ring, nested = (
        np.abs(values[a] - values[b])[slice(None) if kept is None else kept[a] & kept[b]]
        for a, b in _neighbours(nside)
    )
    if np.count_nonzero(ring) < _FEWEST_STEPS or len(nested) < _FEWEST_STEPS:
        return False
    # A few bright pixels can sway a mean, but then its error is large too.
    error = np.hypot(ring.std(), nested.std()) / np.sqrt(min(len(ring), len(values)))
    return bool(nested.mean() < min(_MUCH_SMOOTHER * ring.mean(), ring.mean() - 4 * error))


@functools.cache
def _neighbours(nside: int) -> list[tuple[Array, Array]]:
    """Some pixels and one that shares an edge with each, as RING and then as NESTED."""
    pixels = np.random.default_rng(0).integers(pixel_count(nside), size=_PAIRS)
    edge = np.arange(_PAIRS), 2 * (np.arange(_PAIRS) % 4)
    return [(pixels, Healpix_Base(nside, s).neighbors(pixels)[edge]) for s in ("RING", "NEST")]
