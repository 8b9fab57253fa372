"""Stripes along the scan circles, as a destriped map keeps them.

Each circle carries a random offset and a few low harmonics, and a pixel takes the mean of the
circles that cross it. The noise is Z g, with Z sparse and g a short vector of unit deviates.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from scipy import sparse

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.observation.noise import Survey
from mcsim.observation.scan import Scan, scan_circles
from mcsim.observation.streams import Stream
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.filters import LocalFilter
from mcsim.workshop import Arrays

_MOST_ENTRIES = 5e8  # 6 GB


class Stripes(Struct, frozen=True):
    knee_ell: Annotated[float, Meta(gt=0, le=1e5)]  # where their power about equals the white
    harmonics: Annotated[int, Meta(ge=0, le=64)] = 1
    circles: Annotated[int, Meta(ge=1)] | None = None

    def build(self, survey: Survey) -> "StripeNoise":
        scan, nside = survey.scan, grid.nside_of(len(survey.hits))
        if scan is None:
            raise InputError(
                'stripes follow the circles of the built-in scan. Set hits = "planck".'
            )
        circles = self.circles or 8 * nside
        entries = 5 * circles * 8 * nside * (1 + 2 * self.harmonics)
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"the stripes need about {entries:.1e} matrix entries, and the limit is "
                f"{_MOST_ENTRIES:.0e}. Lower `circles` or `harmonics`."
            )
        parts = survey.workshop.once("stripes", "", lambda: self._spread(survey, scan, circles))
        shape = 3 * len(survey.hits), 3 * circles * (1 + 2 * self.harmonics)
        return StripeNoise(sparse.csc_array((parts["data"], parts["rows"], parts["starts"]), shape))

    def _spread(self, survey: Survey, scan: Scan, circles: int) -> Arrays:
        pixels = len(survey.hits)
        orders = np.arange(1, self.harmonics + 1)[:, None]
        samples = np.zeros(pixels)
        plain, turned = [], []
        for pixel, phase, psi in scan_circles(scan, grid.nside_of(pixels), survey.frame, circles):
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
            z * np.sqrt(level * self.knee_ell / unit)
            for z, level in zip((t, p), white, strict=True)
        )
        spread = sparse.block_array(
            [[t, None, None], [None, p.real, -p.imag], [None, p.imag, p.real]], format="csc"
        )
        return {"data": spread.data, "rows": spread.indices, "starts": spread.indptr}


@dataclass(frozen=True)
class StripeNoise:
    spread: sparse.csc_array  # Z, with rows (field, pixel)

    def draw(self, maps: Array, stream: Stream, scale: float) -> None:
        amplitudes = scale * stream.normals(self.spread.shape[1], np.float64)
        maps += (self.spread @ amplitudes).reshape(maps.shape)

    def add_covariance(self, total: Array, maps: Array) -> None:
        amplitudes = self.spread.T @ maps.reshape(-1, maps.shape[2])
        total += (self.spread @ amplitudes).reshape(total.shape)

    def bias(self, filter: LocalFilter) -> Array:
        rows, rank = self.spread.shape
        width = transforms.batch_width(grid.nside_of(rows // 3))
        total = np.zeros((6, filter.lmax + 1))
        for start in range(0, rank, width):
            columns = self.spread[:, start : start + width].toarray(order="C")
            filtered = filter.apply(columns.reshape(3, rows // 3, -1), filter.lmax)
            total += modes.power(filtered, filtered).sum(axis=2)
        return total
