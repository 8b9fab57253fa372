"""Apodisation: tapers that soften the edges of a mask.

Each method takes a mask and its grid. The taper depends only on which pixels of the mask
are positive. The result is the taper times the mask, so fractional values in the mask remain as
weights. The sky outside a CAR band or patch counts as masked.
"""

from dataclasses import replace
from typing import Annotated, TypeAlias

import ducc0
import msgspec
import numpy as np
from scipy.spatial import KDTree

from mcsim.backends import threads
from mcsim.backends.ducc import adjoint_alm, synthesise_alm
from mcsim.base.arrays import Array
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Size, Work
from mcsim.observation.mapmaking.beams import gaussian_beam

_Radius: TypeAlias = Annotated[float, msgspec.Meta(gt=0, le=90)]
_CHUNK = 2**18


class _Method(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="method"):
    """The base class of the tapers of a mask. The key `method` chooses the taper."""

    def work(self, size: Size) -> Work:
        """Estimate the cost of apodising a mask.

        For the C1 and C2 tapers, this is the cost of finding each pixel's distance to the edge of
        the mask.
        """
        return Work(searches=size.pixels)


class Iterative(_Method, frozen=True, tag="iterative"):
    """Efstathiou's (2006) taper: smooth the mask with a Gaussian, mask again, and repeat.

    The weight still jumps to zero at the edge of the mask, so it does not suit B-mode purification.
    """

    fwhm_deg: Annotated[float, msgspec.Meta(ge=0.1, le=90)] = 10.0
    iterations: Annotated[int, msgspec.Meta(ge=1, le=100)] = 4

    def apply(self, mask: Array, grid: Grid) -> Array:
        """Return the mask multiplied by the taper."""
        seen = mask > 0
        # Dividing by `total` makes each pass a weighted mean of pixels, however coarse the grid.
        total = _convolved_sphere(grid, self.fwhm_deg)
        taper = seen.astype(float)
        for _ in range(self.iterations):
            taper = seen * np.clip(_convolve(taper, grid, self.fwhm_deg) / total, 0, 1)
        return mask * taper

    def work(self, size: Size) -> Work:
        share = _lmax_for(self.fwhm_deg) / (2 * size.lmax)
        return Work(windows=2 * share**2, passes=30 * size.pixels) * (self.iterations + 1)


class C1(_Method, frozen=True, tag="C1"):
    """NaMaster's C1 taper, w = x - sin(2 pi x) / (2 pi).

    At an angle theta from the nearest masked pixel, x = sin(theta / 2) / sin(radius / 2), up to 1.
    """

    radius_deg: _Radius

    def apply(self, mask: Array, grid: Grid) -> Array:
        """Return the mask multiplied by the taper."""
        x = _relative_distance(mask > 0, grid, self.radius_deg)
        return mask * (x - np.sin(2 * np.pi * x) / (2 * np.pi))


class C2(_Method, frozen=True, tag="C2"):
    """NaMaster's C2 taper, w = (1 - cos(pi x)) / 2.

    At an angle theta from the nearest masked pixel, x = sin(theta / 2) / sin(radius / 2), up to 1.
    """

    radius_deg: _Radius

    def apply(self, mask: Array, grid: Grid) -> Array:
        """Return the mask multiplied by the taper."""
        x = _relative_distance(mask > 0, grid, self.radius_deg)
        return mask * (1 - np.cos(np.pi * x)) / 2


Apodisation: TypeAlias = Iterative | C1 | C2


def _lmax_for(fwhm_deg: float) -> int:
    """Return the multipole at which a Gaussian beam has fallen to 2e-8."""
    return int(np.ceil(14 / np.radians(fwhm_deg)))


def _convolve(values: Array, grid: Grid, fwhm_deg: float) -> Array:
    """Return, at each pixel, the sum of all pixels weighted by a Gaussian of their distance."""
    lmax = _lmax_for(fwhm_deg)
    beam = gaussian_beam(60 * fwhm_deg, lmax)
    alm = adjoint_alm(values[None] * (grid.areas() / grid.mean_area), grid.rings, 0, lmax)
    alm *= np.concatenate([beam[m:] for m in range(lmax + 1)])
    return synthesise_alm(alm, grid.rings, 0, lmax, np.empty((1, grid.pixels)))[0]


def _convolved_sphere(grid: Grid, fwhm_deg: float) -> Array:
    """Return what `_convolve` would make of ones, if the grid's pixels covered the whole sphere."""
    if not isinstance(grid, Car):
        return _convolve(np.ones(grid.pixels), grid, fwhm_deg)
    # The result is constant along each ring, so one column from pole to pole is enough. A ring of
    # n ones holds only the orders m that are multiples of n.
    top, lmax = grid.top % 1, _lmax_for(fwhm_deg)
    column = replace(grid, top=top, rows=int(grid.pole_to_pole - top) + 1, columns=1)
    orders = np.arange(0, lmax + 1, grid.around, dtype=np.uint64)
    layout = {"lmax": lmax, "mval": orders, "mstart": (lmax + 1) * (orders // grid.around)}
    by_ring = np.outer(column.areas() * (grid.around / grid.mean_area), np.ones(len(orders)))
    alm = np.zeros((1, len(orders) * (lmax + 1)), complex)
    ducc0.sht.leg2alm(leg=by_ring[None] + 0j, theta=column.theta, alm=alm, **layout)
    alm *= np.tile(gaussian_beam(60 * fwhm_deg, lmax), len(orders))
    (by_order,) = ducc0.sht.alm2leg(alm=alm, theta=grid.theta, **layout).real
    return np.repeat(by_order @ np.where(orders, 2, 1), grid.columns)


def _relative_distance(seen: Array, grid: Grid, radius_deg: float) -> Array:
    """Return each pixel's distance to the nearest masked pixel, in units of the taper's radius.

    Both lengths are measured as chords, and the result is at most 1.
    """
    tree = KDTree(grid.rim(seen))
    reach = 2 * np.sin(np.radians(radius_deg) / 2)
    distance, chunks = np.zeros(seen.size), _chunks(seen)

    def measure(thread: int, count: int) -> None:
        for pixels in chunks[thread::count]:
            chord, _ = tree.query(grid.directions(pixels), distance_upper_bound=reach)
            distance[pixels] = np.minimum(chord / reach, 1)

    threads.share(measure)
    return distance


def _chunks(selected: Array) -> list[Array]:
    pixels = np.flatnonzero(selected)
    return np.array_split(pixels, pixels.size // _CHUNK + 1)
