"""The filter that ACT and the Simons Observatory apply to the 2-D Fourier transform of a CAR map.

The map is multiplied by a taper v, and the step G then removes the Fourier modes of low |l_x| or
low |l_y|. T, Q and U are filtered apart, so E leaks into B. G is its own transpose, so the filter
G v has the transpose v G.
"""

import math
from dataclasses import dataclass
from functools import cached_property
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

_ROUNDING = 1e-12  # a mode that lies on a sharp cut is kept, whichever way its l was rounded


class FourierConfig(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [filter.fourier] that set the step G.

    Attributes
    ----------
    lx, ly
        G removes the modes with |l_x| < lx, and those with |l_y| < ly.
    edge
        With "cosine", each of the two factors is (1 - cos(pi l / cut)) / 2 below its cut.
    undo_pixel_window
        Whether G also divides by the pixel window.
    """

    lx: Cut = 0.0
    ly: Cut = 0.0
    edge: Literal["sharp", "cosine"] = "sharp"
    undo_pixel_window: bool = False
    acts_within_rings = True

    def check(self, lmax: int) -> None:
        """Do nothing, as what this filter leaves depends on the grid: see `lowest_ell`."""

    def build(self, sky: SeenSky, cache: SetupCache) -> "FourierFilter":
        """Return the filter G v, where the taper v is `sky.seen`."""
        assert isinstance(sky.grid, Car)
        return FourierFilter(sky.seen, self.factors(sky.grid))

    def work(self, size: Size) -> Work:
        return Work(image_filters=1, passes=size.pixels)

    def factors(self, grid: Car) -> ImageFilter:
        """Return G, as the product of a factor for each l_y and a factor for each l_x."""
        factors = list(map(self._high_pass, multipoles(grid), (self.ly, self.lx)))
        if self.undo_pixel_window and grid.image_window:
            factors = list(map(np.divide, factors, grid.image_window))
        return ImageFilter(*factors)

    def lowest_ell(self, grid: Car) -> float:
        """Return the lowest multipole of a wave that G passes, or infinity if G passes nothing."""
        ly, lx = (
            ell[factor > 0].min(initial=np.inf)
            for ell, factor in zip(multipoles(grid), self.factors(grid), strict=True)
        )
        # A wave along a row is longest on the row that is nearest to the equator.
        widest = grid.width * np.sin(grid.theta).max()
        return math.hypot(ly, lx * _mean_sides(grid)[1] / widest)

    def _high_pass(self, ell: Array, cut: float) -> Array:
        if self.edge == "cosine" and cut:
            return (1 - np.cos(np.pi * (ell / cut).clip(max=1))) / 2
        return (ell >= cut * (1 - _ROUNDING)).astype(float)


def multipoles(grid: Car) -> list[Array]:
    """Return |l_y| and |l_x| of an image's Fourier modes, in the order of `numpy.fft.fftfreq`.

    A mode of f cycles per pixel has l = 2 pi f / side, for the mean side of a pixel on that axis.
    The mean width is the step in RA times the mean of cos(dec), so l_x depends on the image's rows.
    This is the convention of pixell's `laxes`.
    """
    axes = zip(grid.shape, _mean_sides(grid), strict=True)
    return [2 * np.pi * np.abs(np.fft.fftfreq(count, side)) for count, side in axes]


def _mean_sides(grid: Car) -> tuple[float, float]:
    """Return the mean height and width of a pixel on the sky. A row ends where it meets a pole."""
    north, south = np.clip(grid.theta[[0, -1]] + [-grid.height / 2, grid.height / 2], 0, np.pi)
    height = (south - north) / grid.rows
    return height, grid.mean_area / height


@dataclass(frozen=True)
class FourierFilter:
    """The filter G v. The taper v is zero in the pixels that have no hits."""

    taper: Array
    factors: ImageFilter
    acts_within_rings = True  # a program holds the image of one spin for it

    def apply(self, maps: Array) -> Array:
        return backends.current().filter_image(self._tapered(maps), self.factors)

    def adjoint(self, maps: Array) -> Array:
        return self._tapered(backends.current().filter_image(maps, self.factors))

    @cached_property
    def _is_flat(self) -> bool:
        return bool(np.all(self.taper == 1))

    def _tapered(self, maps: Array) -> Array:
        return maps if self._is_flat else pixels.product(pixels.by_stokes(self.taper), maps)
