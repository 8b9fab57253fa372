"""Stripes along the scan circles, as a destriped map keeps them.

Each circle carries a random offset and a few low harmonics, and a pixel takes the mean of the
circles that cross it. The noise is Z g, with Z sparse and g a short vector of unit deviates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError
from mcsim.grids import healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.scans import Scan, scan_circles
from mcsim.observation.noise.terms import Survey
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import STOKES

_MOST_ENTRIES = 5e8  # 6 GB


class Stripes(Struct, frozen=True):
    knee_ell: Annotated[float, Meta(gt=0, le=1e5)]  # where their power about equals the white
    harmonics: Annotated[int, Meta(ge=0, le=64)] = 1
    circles: Annotated[int, Meta(ge=1)] | None = None

    def build(self, survey: Survey, cache: SetupCache) -> "LowRankNoise":
        scan, nside = survey.scan, healpix.nside_of(len(survey.hits))
        if scan is None:
            raise InputError(
                'stripes follow the circles of the built-in scan. Set hits = "planck".'
            )
        circles, entries = self.circles or 8 * nside, self._entries(nside)
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"the stripes need about {entries:.1e} matrix entries, and the limit is "
                f"{_MOST_ENTRIES:.0e}. Lower `circles` or `harmonics`."
            )
        return LowRankNoise(len(survey.hits), **cache.once(_spread, self, survey, scan, circles))

    def cost(self, size: Size) -> Cost:
        entries = min(self._entries(size.nside), _MOST_ENTRIES)  # more is refused for its own sake
        columns = 3 * entries / (5 * 8 * size.nside)
        return Cost(
            stored_bytes=15 * entries,
            setup_bytes=65 * entries,
            serial=Work(precise_transforms=0.6, passes=6 * size.pixels) * columns,
            each=Work(passes=0.8 * entries + 6 * size.pixels),
            cure="lower `circles` or `harmonics`",
        )

    def _entries(self, nside: int) -> int:
        """About how many Z has: five for each of a circle's pixels and profiles."""
        return 5 * (self.circles or 8 * nside) * 8 * nside * (1 + 2 * self.harmonics)


@step("stripes", version=1)
def _spread(stripes: Stripes, survey: Survey, scan: Scan, circles: int) -> Arrays:
    """Z, whose columns are the maps of one profile along one circle, for T or for Q and U."""
    pixels = len(survey.hits)
    orders = np.arange(1, stripes.harmonics + 1)[:, None]
    samples = np.zeros(pixels)
    plain, turned = [], []
    for pixel, phase, psi in scan_circles(scan, healpix.nside_of(pixels), survey.frame, circles):
        np.add.at(samples, pixel, 1)
        waves = np.exp(1j * orders * phase) / np.sqrt(orders)
        profiles = np.vstack([np.ones(len(phase)), waves.real, waves.imag])
        binning = sparse.csc_array(
            (np.ones(len(pixel)), pixel, np.arange(len(pixel) + 1)), (pixels, len(pixel))
        )
        plain.append(binning @ sparse.csc_array(profiles.T))
        turned.append(binning @ sparse.csc_array((profiles * np.exp(2j * psi)).T))

    seen = (samples > 0) & (survey.hits > 0)
    mean = sparse.diags_array(np.divide(1, samples, out=np.zeros(pixels), where=seen))
    t, p = mean @ sparse.hstack(plain), mean @ sparse.hstack(turned)
    # Unit deviates give the stripes a spectrum of about `unit` / l.
    unit = 4 * (1 + np.sum(1 / orders)) / (circles * np.sin(np.radians(scan.opening_angle_deg)))
    unit *= np.sum(samples.mean() / samples[seen]) / pixels
    white = np.mean(survey.white.variances, axis=1) * 4 * np.pi / pixels
    t, p = (
        z * np.sqrt(level * stripes.knee_ell / unit) for z, level in zip((t, p), white, strict=True)
    )
    spread = sparse.block_array(
        [[t, None, None], [None, p.real, -p.imag], [None, p.imag, p.real]], format="csc"
    )
    return {"data": spread.data, "rows": spread.indices, "starts": spread.indptr}


@dataclass(frozen=True)
class LowRankNoise:
    """N = Z Z', where Z is held as the three arrays of a matrix in sparse columns."""

    pixels: int
    data: Array
    rows: Array
    starts: Array

    @cached_property
    def spread(self) -> sparse.csc_array:
        """Z, with rows (Stokes, pixel)."""
        shape = len(STOKES) * self.pixels, len(self.starts) - 1
        return sparse.csc_array((self.data, self.rows, self.starts), shape)

    def add_draw(self, spent: Array, stream: Stream, scale: float) -> Array:
        return self._add(spent, scale * stream.normals(self.spread.shape[1], np.float64))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.spread.T

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        flat = maps.reshape(-1, maps.shape[2])
        return self._add(spent, backends.current().multiply_sparse(self._transposed, flat))

    def _add(self, spent: Array, amplitudes: Array) -> Array:
        backend = backends.current()
        maps = backend.multiply_sparse(self.spread, amplitudes)
        return backend.add(spent, maps.reshape(spent.shape))
