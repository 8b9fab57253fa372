"""Stripes along the scan circles, like the stripes that remain in a destriped map.

Each circle carries a random offset and a few low harmonics, and a pixel gets the mean of the
circles that cross it. The noise is Z g, where Z is a sparse matrix and g is a short vector of unit
normal deviates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.per_area import relative_areas
from mcsim.observation.noise.scans import Scan, scan_circles
from mcsim.observation.noise.terms import Survey
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import STOKES

_MOST_ENTRIES = 5e8  # the largest number of entries in Z, which then takes 6 GB


class Stripes(Struct, frozen=True):
    """The settings of [noise.stripes].

    Attributes
    ----------
    knee_ell
        The multipole at which the power of the stripes roughly equals the power of the white noise.
    harmonics
        The number of harmonics along each circle, in addition to the offset.
    circles
        The number of scan circles. The default is 8 nside, or about 470° over a pixel's side.
    """

    knee_ell: Annotated[float, Meta(gt=0, le=1e5)]
    harmonics: Annotated[int, Meta(ge=0, le=64)] = 1
    circles: Annotated[int, Meta(ge=1)] | None = None

    def build(self, survey: Survey, cache: SetupCache) -> "LowRankNoise":
        scan, grid = survey.scan, survey.grid
        if scan is None:
            raise InputError(
                "stripes need the built-in satellite scan, but the hits do not come from that scan",
                'Set hits = "planck"',
                kind="conflicting keys",
            )
        entries = self._entries(grid)
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"the stripes need about {entries:.1e} matrix entries, and the limit is "
                f"{_MOST_ENTRIES:.0e}",
                "Lower `circles` or `harmonics`",
                kind="too large",
            )
        return cache.once(_stripe_noise, self, survey, scan, self.circles or _per_circle(grid))

    def cost(self, size: Size) -> Cost:
        entries = min(self._entries(size.grid), _MOST_ENTRIES)  # `build` refuses more entries
        columns = 3 * entries / (5 * _per_circle(size.grid) * size.grid_fraction)
        return Cost(
            stored_bytes=15 * entries,
            setup_bytes=65 * entries,
            serial=Work(precise_transforms=0.6, passes=6 * size.pixels) * columns,
            each=Work(passes=0.8 * entries + 6 * size.pixels),
            cure="lower `circles` or `harmonics`",
        )

    def _entries(self, grid: Grid) -> float:
        """Estimate the number of nonzero entries in the sparse matrix that makes the stripes."""
        crossed = _per_circle(grid) * grid.pixels / _to_cover_the_sphere(grid)
        return 5 * (self.circles or _per_circle(grid)) * crossed * (1 + 2 * self.harmonics)


def _to_cover_the_sphere(grid: Grid) -> int:
    """Return how many pixels of the grid's mean area would cover the sphere."""
    return round(4 * math.pi / grid.mean_area)


def _per_circle(grid: Grid) -> int:
    """Return about how many pixels a whole scan circle crosses. It is 8 nside on HEALPix."""
    return round(8 * math.sqrt(_to_cover_the_sphere(grid) / 12))


@step("stripes", version=1)
def _stripe_noise(stripes: Stripes, survey: Survey, scan: Scan, circles: int) -> "LowRankNoise":
    """Return the stripe noise, as a sparse matrix that turns unit normal deviates into maps.

    Each column of the matrix is the map of one profile (a constant, a cosine or a sine) along one
    scan circle, for T or for Q and U.
    """
    grid, pixels = survey.grid, survey.grid.pixels
    orders = np.arange(1, stripes.harmonics + 1)[:, None]
    samples, on_sphere = np.zeros(pixels), 0
    intensity_columns, polarised_columns = [], []
    for circle in scan_circles(scan, grid, survey.frame, circles):
        is_inside = circle[0] >= 0
        on_sphere += len(is_inside)
        if not is_inside.any():
            continue
        pixel, phase, psi = (values[is_inside] for values in circle)
        np.add.at(samples, pixel, 1)
        waves = np.exp(1j * orders * phase) / np.sqrt(orders)
        profiles = np.vstack([np.ones(len(phase)), waves.real, waves.imag])
        binning = sparse.csc_array(
            (np.ones(len(pixel)), pixel, np.arange(len(pixel) + 1)), (pixels, len(pixel))
        )
        intensity_columns.append(binning @ sparse.csc_array(profiles.T))
        polarised_columns.append(binning @ sparse.csc_array((profiles * np.exp(2j * psi)).T))

    seen = (samples > 0) & (survey.hits > 0)
    if not seen.any():
        raise InputError(
            "no scan circle crosses a pixel that has hits", "Raise `circles`", kind="no pixels"
        )
    mean = sparse.diags_array(np.divide(1, samples, out=np.zeros(pixels), where=seen))
    t, p = mean @ sparse.hstack(intensity_columns), mean @ sparse.hstack(polarised_columns)
    # Unit deviates give the stripes a spectrum of about `unit` / l.
    unit = 4 * (1 + np.sum(1 / orders)) / (circles * np.sin(np.radians(scan.opening_angle_deg)))
    # Both powers are means over the grid's area, of a power that is itself per area.
    squares, covering = relative_areas(grid) ** 2, _to_cover_the_sphere(grid)
    unit *= np.sum(squares[seen] * (on_sphere / covering) / samples[seen]) / pixels
    white = np.mean(squares * survey.white.variances, axis=1) * 4 * np.pi / covering
    t, p = (
        z * np.sqrt(level * stripes.knee_ell / unit) for z, level in zip((t, p), white, strict=True)
    )
    spread = sparse.block_array(
        [[t, None, None], [None, p.real, -p.imag], [None, p.imag, p.real]], format="csc"
    )
    return LowRankNoise(pixels, spread.data, spread.indices, spread.indptr)


@dataclass(frozen=True)
class LowRankNoise:
    """Noise that is a sparse matrix Z times unit normal deviates, so its covariance is Z Z'.

    `data`, `rows` and `starts` hold Z in compressed sparse column (CSC) form.
    """

    pixels: int
    data: Array
    rows: Array
    starts: Array

    @cached_property
    def spread(self) -> sparse.csc_array:
        """The sparse matrix that turns unit normal deviates into flattened T, Q, U noise maps."""
        shape = len(STOKES) * self.pixels, len(self.starts) - 1
        return sparse.csc_array((self.data, self.rows, self.starts), shape)

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        return self._add(maps, scale * stream.normals(self.spread.shape[1], np.float64))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.spread.T

    def add_covariance(self, total: Array, maps: Array) -> Array:
        flat = maps.reshape(-1, maps.shape[2])
        return self._add(total, backends.current().multiply_sparse(self._transposed, flat))

    def _add(self, total: Array, amplitudes: Array) -> Array:
        """Return `total` plus the maps of the stripes that have the given `amplitudes`."""
        backend = backends.current()
        maps = backend.multiply_sparse(self.spread, amplitudes)
        return backend.add(total, maps.reshape(total.shape))
