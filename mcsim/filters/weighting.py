"""The matrix W that iterative QML uses as the inverse noise. W is symmetric and cheap to apply.

W is exact for noise that is independent between pixels and between T, Q and U. For other noise it
is approximate, which adds variance but no bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.base.notices import Notice
from mcsim.filters.templates import TemplateFit, Templates, fitted
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.per_area import relative_areas
from mcsim.observation.noise.terms import NoiseModel
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT

_FLOOR_BELOW_SIGNAL = 30  # noise this many times below the signal hardly affects the weights
_MOST_E_OVER_NOISE = 1e6  # a higher signal-to-noise ratio would make the iteration too slow
_MOST_DAMPING = 0.98  # more damping could make W indefinite, through pixelisation errors
_DRAWS = 16


@dataclass(frozen=True)
class Weighting:
    """The approximate inverse noise covariance W by which iterative QML weights the maps.

    W = P' sqrt(w) (1 - sqrt(a) Y h_l Y' sqrt(a)) sqrt(w) P. Here P subtracts any fitted templates,
    w is the inverse variance of each unmasked pixel, and Y is the harmonic synthesis. The factors
    h_l lower the weight of the multipoles that have correlated noise. a is each pixel's weight in
    an integral over the mean area of a pixel, which is 1 on HEALPix.
    """

    grid: Grid
    weight: Array  # the inverse variance w, for T and for polarisation
    lmax: int  # of the sky
    damping: Array | None = None  # h_l, with shape (l, field, field)
    fit: TemplateFit | None = None
    map_filter: MapFilter | None = None  # the map-maker's filter

    def modes_of(self, maps: Array) -> Array:
        """Weight the maps by the inverse noise, and return their harmonic modes.

        If there is a map-maker's filter, its transpose is applied after the weighting.
        """
        if self._is_plain:
            return transforms.adjoint(maps, self.grid, self.lmax, self.weight)
        maps = self._times(maps)
        return transforms.sky_adjoint(
            self.map_filter.adjoint(maps) if self.map_filter else maps, self.grid, self.lmax
        )

    def maps_of(self, values: Array) -> Array:
        """Make maps from modes, apply any map-maker's filter, and weight by the inverse noise.

        This is the adjoint of `modes_of`.
        """
        if self._is_plain:
            return transforms.synthesis(values, self.grid, self.weight)
        return self._times(self._observed(values))

    def information(self, values: Array) -> Array:
        """Multiply modes by the inverse noise covariance in harmonic space.

        That matrix includes the mask and any map-maker's filter.
        """
        return self.modes_of(self._observed(values))

    @property
    def _is_plain(self) -> bool:
        return self.damping is None and not (self.fit or self.map_filter or self.grid.image_window)

    @cached_property
    def _factors(self) -> Array:
        """The pixel weights that multiply the maps, with shape (Stokes, pixel).

        Without `damping`, they are the inverse noise variances. With `damping`, they are the square
        roots of those, and are applied twice: before and after the step that lowers the weight of
        noisy multipoles.
        """
        return read_only(pixels.by_stokes(self.weight) ** (1 if self.damping is None else 0.5))

    @cached_property
    def _root_of_areas(self) -> Array | None:
        """The map sqrt(a), or None if a is 1 in every pixel."""
        areas = self.grid.quadrature() / self.grid.mean_area
        return None if isinstance(areas, float) else read_only(np.sqrt(areas))

    def _observed(self, values: Array) -> Array:
        maps = transforms.sky_synthesis(values, self.grid)
        return self.map_filter.apply(maps) if self.map_filter else maps

    def _times(self, maps: Array) -> Array:
        backend = backends.current()
        if self.fit:
            maps = self.fit.subtracted(backend.stack(maps, maps.dtype), maps)
        maps = pixels.product(self._factors, maps)
        if self.damping is not None:
            grid, root = self.grid, self._root_of_areas
            excess = modes.mix(-self.damping, transforms.adjoint(maps, grid, self.lmax, root))
            maps = pixels.product(
                self._factors, backend.add(maps, transforms.synthesis(excess, grid, root))
            )
        return (
            self.fit.subtracted_adjoint(backend.stack(maps, maps.dtype), maps) if self.fit else maps
        )


def weighting_of(
    channel: ChannelModel, lmax: int, templates: Templates, cache: SetupCache
) -> tuple[Weighting, Array, list[Notice]]:
    """Return (inverse-noise weighting, noise floors, warnings) for iterative QML on one channel.

    The two floors are the extra rms noise, in µK in a pixel of the mean area, that the weights
    assume in T and in polarisation. The warnings are about templates that cannot be fitted.
    """
    inverse = cache.once(_inverse_variance, channel, lmax)
    damping, fit = None, None
    if channel.noise.correlated:
        damping = cache.once(_damping, channel.noise, channel.grid, inverse.weight, channel.lmax)
    if templates:
        fit = cache.once(_fit, templates, channel.grid, inverse.weight)
    weighting = Weighting(
        channel.grid, inverse.weight, channel.lmax, damping, fit, channel.map_filter
    )
    return weighting, inverse.floor, fit.warnings if fit else []


@dataclass(frozen=True)
class _InverseVariance:
    """The inverse noise variance of each unmasked pixel, and any extra noise that it assumes."""

    weight: Array  # shape (2, pixel): for T and for polarisation
    floor: Array  # the rms that was added to T and to polarisation, in µK in a pixel of mean area


@step("weights of the iteration", version=1)
def _inverse_variance(channel: ChannelModel, lmax: int) -> _InverseVariance:
    """Return the inverse noise variance of each unmasked pixel, for T and for polarisation.

    If the noise is far below the signal, white noise of an even depth is first added. Without that
    floor, iterative QML would converge slowly.
    """
    white, area = channel.noise.within_pixels, channel.grid.mean_area
    areas = relative_areas(channel.grid)
    variance = areas * white.variances if white else np.zeros((2, len(areas)))  # at the mean area
    tt, ee, bb = channel.signal[TEB.rows([TT, EE, BB]), 2 : lmax + 1]
    least = np.array([tt.min(), bb.min()]) / _FLOOR_BELOW_SIGNAL
    least = (
        np.maximum(least, np.array([tt.max() / 10, max(ee.max(), bb.max())]) / _MOST_E_OVER_NOISE)
        / area
    )
    kept = channel.kept_by_stokes[:2]
    medians = np.array(
        [np.median(by_pixel[used]) for by_pixel, used in zip(variance, kept, strict=True)]
    )
    floor = np.where(medians < least, least, 0.0)
    total = variance + np.where(medians + floor > 0, floor, 1)[:, None]
    weight = np.divide(kept * areas, total, out=np.zeros(total.shape), where=total > 0)
    return _InverseVariance(weight, np.sqrt(floor))


@step("damping of correlated noise", version=1)
def _damping(noise: NoiseModel, grid: Grid, weight: Array, lmax: int) -> Array:
    """Return the factors h_l by which QML lowers the weight of multipoles with correlated noise.

    h_l is the mean pixel area times x / (1 + x), where x is the ratio of correlated to white noise
    power. The ratio is measured on a few simulated noise maps. The result has the shape
    (l, field, field), and is diagonal in T, E and B.
    """
    zeros = np.zeros((len(STOKES), weight.shape[1], _DRAWS))
    stream = Stream(0, range(_DRAWS)).branch("damping")
    draws = NoiseModel(correlated=noise.correlated).add_draw(
        backends.current().stack(zeros, float), stream
    )
    area = grid.mean_area
    whitened = transforms.adjoint(draws, grid, lmax, np.sqrt(weight * (grid.quadrature() / area)))
    powers = np.asarray(modes.power(whitened, whitened))[TEB.rows([TT, EE, BB])].mean(axis=2)
    excess = powers * area / grid.sky_mean(pixels.by_stokes(weight) > 0)[:, None]
    if not noise.white:  # a dense noise covariance includes the white noise, so subtract that
        excess = (excess - 1).clip(0)
    shares = np.minimum(excess / (1 + excess), _MOST_DAMPING)
    return area * shares.T[..., None] * np.eye(len(TEB))


@step("fit of templates in the iteration", version=1)
def _fit(templates: Templates, grid: Grid, weight: Array) -> TemplateFit:
    return fitted(templates, grid, pixels.by_stokes(weight), lambda maps: maps)
