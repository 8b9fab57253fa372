"""The HEALPix grid in RING order."""

import math

import ducc0
import numpy as np

from mcsim.arrays import Array


def pixel_count(nside: int) -> int:
    return 12 * nside**2


def pixel_area(nside: int) -> float:
    return 4 * math.pi / pixel_count(nside)


def nside_of(pixels: int) -> int:
    return math.isqrt(pixels // 12)


def directions(nside: int) -> Array:
    """Unit vectors (pixel, 3) to the pixel centres."""
    return ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(pixel_count(nside)))


def coarsen(values: Array, nside: int) -> Array:
    """The mean of maps (..., pixel) over each pixel of a grid that is no finer."""
    fine, coarse = (
        ducc0.healpix.Healpix_Base(n, "RING") for n in (nside_of(values.shape[-1]), nside)
    )
    parts = fine.npix() // coarse.npix()
    owner = coarse.nest2ring(np.arange(coarse.npix()))[
        fine.ring2nest(np.arange(fine.npix())) // parts
    ]
    sums = [np.bincount(owner, one) for one in values.reshape(-1, fine.npix())]
    return np.reshape(sums, (*values.shape[:-1], -1)) / parts


def border(kept: Array) -> Array:
    """Those kept pixels that touch one that is not."""
    base = ducc0.healpix.Healpix_Base(nside_of(len(kept)), "RING")
    touching = np.zeros(len(kept), bool)
    for cut in np.array_split(np.flatnonzero(~kept), 16):
        neighbours = base.neighbors(cut)
        touching[neighbours[neighbours >= 0]] = True
    return touching & kept
