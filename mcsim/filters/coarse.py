"""Filters and noise on a coarser grid, which act on low multipoles almost as the originals do.

A coarse form only serves to reduce the scatter of random probe vectors, and its difference from the
original is always measured too. So a poor coarse form costs time, but gives no bias.

Below, <x> is the mean of a map x over a coarse pixel, and q is a pixel's area.
"""

from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from mcsim.base.arrays import Array, read_only
from mcsim.base.fingerprint import fingerprint
from mcsim.filters.base import Composed, Filter
from mcsim.filters.deprojected import Deprojected
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.pure import PureB
from mcsim.filters.scaled import Scaled
from mcsim.filters.weighted import Weighted
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid, ImageFilter
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.mapmaking.map_filters import MapFilter, MultipoleCut, OrderCut
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import ModulatedNoise, NoiseModel, NoiseTerm, WhiteNoise
from mcsim.sphere import pixels
from mcsim.sphere.modes import mode_count

_AnyFilter = TypeVar("_AnyFilter", bound=Filter)

_LEAST_WEIGHT = 1e-6  # of the peak; a map-maker's filter spreads the noise of masked pixels too


class NoCoarseForm(Exception):
    """A filter or a noise term, such as a user's matrix, exists only on its own grid."""


def coarser_grid(grid: Grid) -> Grid:
    """Return the grid whose pixels are twice as wide, and have no window on the image."""
    coarse = grid.coarser(2)
    return replace(coarse, window=None) if isinstance(coarse, Car) else coarse


@dataclass(frozen=True)
class Coarsening:
    """Moves filters and noise from the grid `fine` to `grid`, with the band limit `lmax`."""

    fine: Grid
    grid: Grid
    lmax: int
    _filters: dict[str, Filter] = field(default_factory=dict)  # so that channels can share them

    def mean(self, maps: Array) -> Array:
        """Return the means over the coarse pixels of maps with the shape (..., pixel)."""
        return read_only(self.fine.coarsen(np.asarray(maps, float), self.grid))

    def filter(self, filter: _AnyFilter) -> _AnyFilter:
        """Return an estimator's filter on the coarse grid, or raise NoCoarseForm."""
        if (key := fingerprint(filter)) not in self._filters:
            self._filters[key] = self._filter(filter)
        return cast(_AnyFilter, self._filters[key])

    def channel(self, channel: ChannelModel, noise: NoiseModel) -> ChannelModel:
        """Return a channel on the coarse grid, with the given noise and no map-maker's filter."""
        theory, transfer = (
            table[:, : self.lmax + 1] for table in (channel.theory, channel.transfer)
        )
        if self.fine.image_window:
            transfer = transfer * self.fine.mean_window(self.lmax)
        mask, hits = self.mean(channel.mask), self.mean(channel.hits)
        return ChannelModel(self.grid, theory, transfer, mask, hits, noise, channel.precision)

    def noise(
        self, noise: NoiseModel, first: Filter, second: Filter, floor: float = _LEAST_WEIGHT
    ) -> NoiseModel:
        """Return coarse noise that gives the same covariance between two filters' modes at low l.

        Every pixel counts with at least the fraction `floor` of the peak weight. Raises
        NoCoarseForm if a term of the noise is a matrix.
        """
        weight = np.sqrt(np.abs(_weight(first) * _weight(second)))
        return self._noise(noise, weight + floor * weight.max())

    def _filter(self, filter: Filter) -> Filter:
        match filter:
            case Weighted():
                return Weighted(self.grid, self.mean(filter.weight), min(filter.lmax, self.lmax))
            case PureB(plain=plain, derivatives=maps):
                return PureB(self.filter(plain), self.mean(maps.real) + 1j * self.mean(maps.imag))
            case WithoutDipole(inner=inner, spread=spread):
                spread = spread[: mode_count(self.lmax)]
                return replace(filter, inner=self.filter(inner), spread=spread)
            case Deprojected(inner=inner, fit=fit):
                fit = replace(fit, duals=tuple(map(self._duals, fit.duals)))
                return Deprojected(self.filter(inner), fit)
            case Scaled(inner=inner, gains=gains):
                return Scaled(self.filter(inner), gains[:, : self.lmax + 1])
            case Composed(outer=outer, map_filter=map_filter):
                return Composed(self.filter(outer), self._map_filter(map_filter))
        raise NoCoarseForm

    def _duals(self, duals: Array) -> Array:
        """Sum rows of flattened maps over each coarse pixel, which keeps their dot products."""
        if not len(duals):
            return duals
        maps = duals.reshape(len(duals), -1, self.fine.pixels) / self.fine.quadrature()
        return read_only((self.mean(maps) * self.grid.quadrature()).reshape(len(duals), -1))

    def _map_filter(self, filter: MapFilter) -> MapFilter:
        match filter:
            case OrderCut() | MultipoleCut():
                seen = read_only(np.ceil(self.mean(filter.seen)).clip(0, 1))
                return replace(filter, grid=self.grid, seen=seen)
            case FourierFilter(taper=taper, factors=factors):
                # The two images cover nearly the same sky, so they have the same low frequencies.
                lowest = (
                    gains.take(np.minimum(np.arange(count), count - np.arange(count)), mode="clip")
                    for gains, count in zip(factors, self.grid.shape, strict=True)
                )
                return FourierFilter(self.mean(taper), ImageFilter(*lowest))
        raise NoCoarseForm

    def _noise(self, noise: NoiseModel, weight: Array) -> NoiseModel:
        """Return noise that has the same power at low l as `noise`, once each is weighted.

        The pixel weight w becomes <w>. So a variance N becomes <q w² N> / (q <w>²), and the gain g
        of correlated noise becomes <w g> / <w>.
        """
        mean = pixels.by_stokes(self.mean(weight)).clip(_LEAST_WEIGHT**2 * weight.max())
        by_stokes = pixels.by_stokes(weight)

        def white(term: WhiteNoise) -> WhiteNoise:
            weighted = term.root * (by_stokes[:, None] if term.root.ndim == 3 else by_stokes)
            variance = self.mean(WhiteNoise(weighted).covariance * self.fine.quadrature())
            variance = variance / self.grid.quadrature()
            if term.root.ndim == 2:
                return WhiteNoise(np.sqrt(variance) / mean)
            return WhiteNoise.of(variance / (mean * mean[:, None]))

        def correlated(term: NoiseTerm) -> NoiseTerm:
            if not isinstance(term, ModulatedNoise):
                raise NoCoarseForm
            gain = read_only(self.mean(by_stokes * term.gain) / mean)
            return ModulatedNoise(self.grid, term.spectra[:, : self.lmax + 1], gain)

        return NoiseModel(
            noise.white and white(noise.white),
            {name: correlated(term) for name, term in noise.correlated.items()},
            noise.splits,
            tuple(self._noise(part, weight) for part in noise.parts),
        )


def _weight(filter: Filter) -> Array:
    """Return the pixel weight of a PCL filter: one map, or two for T and for polarisation."""
    match filter:
        case Weighted(weight=weight):
            return weight
        case PureB(plain=inner) | Composed(outer=inner):
            return _weight(inner)
        case WithoutDipole(inner=inner) | Deprojected(inner=inner) | Scaled(inner=inner):
            return _weight(inner)
    raise NoCoarseForm
