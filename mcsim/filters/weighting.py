"""A symmetric stand-in W for the inverse of the noise, which costs little to apply.

It is exact for noise that is independent between pixels and between T, Q and U. Any other W in
QML's weights costs variance, and gives no bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.filters.templates import TemplateFit, Templates, fitted
from mcsim.grids import healpix
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT

_FLOOR_BELOW_SIGNAL = 30  # noise that is this far below the signal hardly changes the weights
_MOST_E_OVER_NOISE = 1e6
_MOST_DAMPING = 0.98  # the pixels' quadrature could make W indefinite beyond this
_DRAWS = 16


@dataclass(frozen=True)
class Weighting:
    """W = P' sqrt(w) (1 - Y h_l Y') sqrt(w) P, where P fits out any templates.

    w is 1 over each kept pixel's variance, and h damps the multipoles that have more noise.
    """

    weight: Array  # w, for T and for polarisation
    lmax: int  # of the sky
    damping: Array | None = None  # h, as (l, field, field)
    fit: TemplateFit | None = None
    map_filter: MapFilter | None = None  # F

    @property
    def nside(self) -> int:
        return healpix.nside_of(self.weight.shape[1])

    def modes_of(self, maps: Array) -> Array:
        """Y' F' W x."""
        if self._is_plain:
            return transforms.adjoint(maps, self.lmax, self.weight)
        maps = self._times(maps)
        return transforms.adjoint(
            self.map_filter.adjoint(maps) if self.map_filter else maps, self.lmax
        )

    def maps_of(self, values: Array) -> Array:
        """W F Y a, which is the transpose."""
        if self._is_plain:
            return transforms.synthesis(values, self.nside, self.weight)
        return self._times(self._observed(values))

    def information(self, values: Array) -> Array:
        """A a, where A = Y' F' W F Y."""
        return self.modes_of(self._observed(values))

    @property
    def _is_plain(self) -> bool:
        return self.damping is None and self.fit is None and self.map_filter is None

    @cached_property
    def _factors(self) -> Array:
        """w by Stokes parameter; or its root, if there is damping."""
        return read_only(pixels.by_stokes(self.weight) ** (1 if self.damping is None else 0.5))

    def _observed(self, values: Array) -> Array:
        maps = transforms.synthesis(values, self.nside)
        return self.map_filter.apply(maps) if self.map_filter else maps

    def _times(self, maps: Array) -> Array:
        backend = backends.current()
        if self.fit:
            maps = self.fit.subtracted(backend.stack(maps, maps.dtype), maps)
        maps = pixels.product(self._factors, maps)
        if self.damping is not None:
            excess = modes.mix(-self.damping, transforms.adjoint(maps, self.lmax))
            maps = pixels.product(
                self._factors, backend.add(maps, transforms.synthesis(excess, self.nside))
            )
        return (
            self.fit.subtracted_adjoint(backend.stack(maps, maps.dtype), maps) if self.fit else maps
        )


def weighting_of(
    channel: ChannelModel, lmax: int, templates: Templates, cache: SetupCache
) -> tuple[Weighting, Array, list[str]]:
    """A channel's weighting up to `lmax`, its noise floors of T and P in µK, and any warnings."""
    made = cache.once(_inverse_variance, channel, lmax)
    weight, damping, fit, warnings = made["weight"], None, None, []
    if channel.noise.correlated:
        damping = cache.once(_damping, channel.noise, weight, channel.lmax)["damping"]
    if templates:
        found = cache.once(_fit, templates, weight)
        fit, warnings = TemplateFit.of(found), found["warnings"].tolist()
    return (
        Weighting(weight, channel.lmax, damping, fit, channel.map_filter),
        made["floor"],
        warnings,
    )


@step("weights of the iteration", version=1)
def _inverse_variance(channel: ChannelModel, lmax: int) -> Arrays:
    """Noise far below the signal would only slow the iteration, and so is raised to a "floor"."""
    white, area = channel.noise.within_pixels, healpix.pixel_area(channel.nside)
    variance = np.array(white.variances) if white else np.zeros((2, len(channel.hits)))
    tt, ee, bb = channel.signal[TEB.rows([TT, EE, BB]), 2 : lmax + 1]
    least = np.array([tt.min(), bb.min()]) / _FLOOR_BELOW_SIGNAL
    least = (
        np.maximum(least, np.array([tt.max() / 10, max(ee.max(), bb.max())]) / _MOST_E_OVER_NOISE)
        / area
    )
    kept = channel.kept_by_stokes[:2]
    medians = np.array([np.median(own[used]) for own, used in zip(variance, kept, strict=True)])
    floor = np.where(medians < least, least, 0.0)
    total = variance + np.where(medians + floor > 0, floor, 1)[:, None]
    weight = np.divide(kept, total, out=np.zeros(total.shape), where=total > 0)
    return {"weight": weight, "floor": np.sqrt(floor)}


@step("damping of correlated noise", version=1)
def _damping(noise: NoiseModel, weight: Array, lmax: int) -> Arrays:
    """h = Omega x / (1 + x), where x is the spectrum of the correlated noise over the white one's.

    Some draws measure x, which serves every kind of noise.
    """
    zeros = np.zeros((len(STOKES), weight.shape[1], _DRAWS))
    stream = Stream(0, range(_DRAWS)).branch("damping")
    draws = NoiseModel(correlated=noise.correlated).add_draw(
        backends.current().stack(zeros, float), stream
    )
    found = transforms.adjoint(draws, lmax, np.sqrt(weight))
    powers = np.asarray(modes.power(found, found))[TEB.rows([TT, EE, BB])].mean(axis=2)
    area = healpix.pixel_area(healpix.nside_of(weight.shape[1]))
    excess = powers * area / np.mean(pixels.by_stokes(weight) > 0, axis=1, keepdims=True)
    if not noise.white:  # a dense matrix holds its own white noise
        excess = (excess - 1).clip(0)
    shares = np.minimum(excess / (1 + excess), _MOST_DAMPING)
    return {"damping": area * shares.T[..., None] * np.eye(len(TEB))}


@step("fit of templates in the iteration", version=1)
def _fit(templates: Templates, weight: Array) -> Arrays:
    return fitted(templates, pixels.by_stokes(weight), lambda maps: maps)
