"""The HEALPix grid in RING order: its pixels, changes of resolution, and a test of ordering."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from ducc0.healpix import Healpix_Base, vec2ang
from scipy import sparse

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid, Rings
from mcsim.grids.pixel_window import pixel_window

# The thresholds of `looks_nested`.
_PAIRS = 4000  # the number of pairs of neighbouring pixels that are compared
_LEAST_NSIDE = 8  # a coarser map could seem smooth by chance
_FEWEST_STEPS = 100  # the fewest differences between neighbours that allow a decision
_MUCH_SMOOTHER = 0.7  # the largest ratio of the mean differences, NESTED over RING


@dataclass(frozen=True)
class Healpix(Grid):
    """The 12 nside² pixels of equal area of HEALPix (Górski et al. 2005), in RING order."""

    nside: int

    @classmethod
    def of_length(cls, pixels: int) -> Self:
        """Return the grid of a user's HEALPix map that has this number of pixels."""
        return cls(math.isqrt(pixels // 12))

    def __str__(self) -> str:
        return f"nside {self.nside}"

    @property
    def rings(self) -> Rings:
        return _rings(self)

    @property
    def pixels(self) -> int:
        return 12 * self.nside**2

    @property
    def shape(self) -> tuple[int]:
        return (self.pixels,)

    @property
    def highest_ell(self) -> int:
        return 3 * self.nside - 1

    @property
    def usual_lmax(self) -> int:
        return 2 * self.nside

    @property
    def mean_area(self) -> float:
        return 4 * math.pi / self.pixels

    def areas(self, piece: slice = slice(None)) -> float:
        return self.mean_area

    def quadrature(self, piece: slice = slice(None)) -> float:
        return self.mean_area

    def sky_mean(self, values: Array) -> Array:
        return values.mean(axis=-1)

    def directions(self, pixels: Array) -> Array:
        return self._base.pix2vec(pixels)

    def pixel_at(self, directions: Array) -> Array:
        # ducc0 fails on a longitude that is below 0 by a rounding error, as CAR's 360° can be.
        return self._base.vec2pix(np.where(np.abs(directions) < 1e-14, 0.0, directions))

    def disc(self, centre: Array, radius: float) -> Array:
        runs = self._base.query_disc(vec2ang(centre), radius)
        return np.concatenate([np.arange(0), *(np.arange(*run) for run in runs)])

    def neighbours(self, pixels: Array) -> Array:
        return self._base.neighbors(pixels)

    def border(self, kept: Array) -> Array:
        touching = np.zeros(self.pixels, bool)
        for cut in np.array_split(np.flatnonzero(~kept), 16):
            neighbours = self.neighbours(cut)
            touching[neighbours[neighbours >= 0]] = True
        return touching & kept

    def rim(self, kept: Array) -> Array:
        return self.directions(np.flatnonzero(self.border(~kept)))

    def coarser(self, factor: int) -> Self:
        return type(self)(max(self.nside // factor, 1))

    def coarsen(self, values: Array, coarse: Self) -> Array:
        parts, maps = self.pixels // coarse.pixels, values.reshape(-1, self.pixels)
        nested = np.zeros((len(maps), coarse.pixels))
        for piece in self.pieces():
            parents = self._base.ring2nest(np.arange(piece.start, piece.stop)) // parts
            nested += [np.bincount(parents, fine_map[piece], coarse.pixels) for fine_map in maps]
        sums = nested[:, coarse._base.ring2nest(np.arange(coarse.pixels))]
        return sums.reshape(*values.shape[:-1], -1) / parts

    def mean_window(self, lmax: int) -> Array:
        return pixel_window(self.nside, lmax)

    def flattened(self, images: Array) -> Array:
        return images

    def shaped(self, maps: Array) -> Array:
        return maps

    def parts_of(self, piece: slice, fine: Self) -> Array:
        """Return the pixels of a finer grid that lie inside each pixel of a slice of this grid.

        The result has the shape (pixel, sub-pixel).
        """
        parts = fine.pixels // self.pixels
        first = parts * self._base.ring2nest(np.arange(piece.start, piece.stop))
        return fine._base.nest2ring(first[:, None] + np.arange(parts))

    def averaging(self, fine: Self) -> sparse.csr_array:
        """Return the sparse matrix that averages a map on a finer grid down to this grid."""
        parts = self.parts_of(slice(0, self.pixels), fine)
        shares = np.full(parts.size, 1 / parts.shape[1], np.float32)
        return sparse.csr_array((shares, parts.ravel(), parts.shape[1] * np.arange(len(parts) + 1)))

    @property
    def _base(self) -> Healpix_Base:
        return Healpix_Base(self.nside, "RING")


@functools.cache
def _rings(grid: Healpix) -> Rings:
    rings = grid._base.sht_info()
    length = rings["nphi"].astype(np.int64)
    weight = np.full(len(length), grid.mean_area)
    return Rings(rings["theta"], length, length, rings["phi0"], weight)


def looks_nested(values: Array) -> bool:
    """Return whether a map that is said to be in RING order seems to be in NESTED order.

    A sky or a mask differs less between true neighbours than between other pixels, so the right
    ordering is the ordering in which the map is smoother. White noise looks alike in both
    orderings, and gives False.
    """
    nside = Healpix.of_length(len(values)).nside
    if nside < _LEAST_NSIDE or nside.bit_count() != 1:
        return False
    ring, nested = (np.abs(values[a] - values[b]) for a, b in _neighbours(nside))
    if np.count_nonzero(ring) < _FEWEST_STEPS:
        return False
    # A few bright pixels can sway a mean, but then its error is large too.
    error = np.hypot(ring.std(), nested.std()) / np.sqrt(min(len(ring), len(values)))
    return bool(nested.mean() < min(_MUCH_SMOOTHER * ring.mean(), ring.mean() - 4 * error))


@functools.cache
def _neighbours(nside: int) -> list[tuple[Array, Array]]:
    """Return random pairs of neighbouring pixels, for RING order and then for NESTED order.

    For each ordering there are two arrays of indices: the pixels, and one neighbour of each pixel.
    """
    pixels = np.random.default_rng(0).integers(Healpix(nside).pixels, size=_PAIRS)
    edge = np.arange(_PAIRS), 2 * (np.arange(_PAIRS) % 4)
    return [
        (pixels, Healpix_Base(nside, ordering).neighbors(pixels)[edge])
        for ordering in ("RING", "NEST")
    ]
