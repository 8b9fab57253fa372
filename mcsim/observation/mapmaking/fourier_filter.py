"""The filter that ACT and the Simons Observatory apply to the 2-D Fourier transform of a CAR map.

The map is multiplied by a taper v, and the step G then removes the Fourier modes of low |l_x| or
low |l_y|. T, Q and U are filtered apart, so E leaks into B. G is its own transpose, so the filter
G v has the transpose v G.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.grids.car import Car
from mcsim.grids.grid import ImageFilter
from mcsim.observation.cost import Size, Work
from mcsim.observation.mapmaking.map_filters import SeenSky
from mcsim.sphere import pixels

Cut = Annotated[float, Meta(ge=0, le=100_000)]


class FourierConfig(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [filter.fourier]."""

    lx: Cut = 0.0
    ly: Cut = 0.0
    edge: Literal["sharp", "cosine"] = "sharp"
    undo_pixel_window: bool = False

    def check(self, lmax: int) -> None:
        pass

    def build(self, sky: SeenSky, cache: SetupCache) -> "FourierFilter":
        assert isinstance(sky.grid, Car)
        return FourierFilter(sky.seen, self.factors(sky.grid))

    def work(self, size: Size) -> Work:
        return Work(passes=12 * size.pixels)

    def factors(self, grid: Car) -> ImageFilter:
        """Return G. For f cycles per pixel, l_y = 2 pi f / height and l_x = 2 pi f / (c width).

        c is the mean of cos(dec) between the image's edges, so G depends on the image's extent.
        """
        mean_cosine = grid.mean_area / (grid.width * grid.height)
        down = self._along(grid, grid.rows, grid.height, self.ly)
        return ImageFilter(down, self._along(grid, grid.columns, mean_cosine * grid.width, self.lx))

    def _along(self, grid: Car, count: int, step: float, cut: float) -> Array:
        """Return G's factors along an axis of `count` pixels that are `step` radians apart."""
        frequency = np.fft.fftfreq(count)
        ell = 2 * np.pi * np.abs(frequency) / step
        kept = (ell >= cut).astype(float)
        if self.edge == "cosine" and cut:
            kept = (1 - np.cos(np.pi * (ell / cut).clip(max=1))) / 2
        return kept / grid.window_at(frequency) if self.undo_pixel_window else kept


@dataclass(frozen=True)
class FourierFilter:
    """The filter G v. The taper v is zero in the pixels that have no hits."""

    taper: Array
    factors: ImageFilter

    def apply(self, maps: Array) -> Array:
        return backends.current().filter_image(self._tapered(maps), self.factors)

    def adjoint(self, maps: Array) -> Array:
        return self._tapered(backends.current().filter_image(maps, self.factors))

    def _tapered(self, maps: Array) -> Array:
        return pixels.product(pixels.by_stokes(self.taper), maps)
