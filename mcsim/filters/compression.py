"""The data that QML works on: a linear function Z of the kept pixels, as a batch of data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.filters.templates import TemplateFit, Templates, fitted
from mcsim.grids import healpix
from mcsim.observation.mapmaking.beams import gaussian_beam
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import TEB

_FAINTEST_SMOOTHING = 1e-3  # the Gaussian is cut off where it has fallen to this


class Compression(Protocol):
    @property
    def size(self) -> int:
        """The number of data for each field."""

    def apply(self, maps: Array) -> Array: ...

    def adjoint(self, data: Array) -> Array: ...


@dataclass(frozen=True)
class KeptPixels:
    """Z picks the pixels that are kept."""

    kept: Array

    @property
    def size(self) -> int:
        return int(self.kept.sum())

    def apply(self, maps: Array) -> Array:
        return maps.take(np.flatnonzero(self.kept), axis=1)

    def adjoint(self, data: Array) -> Array:
        return data.take((self.kept.cumsum() - 1).clip(0), axis=1) * self.kept[:, None]


@dataclass(frozen=True)
class Harmonic:
    """Z = Y' w gives the modes of the weighted map, where w is a number or a matrix per pixel."""

    weight: Array
    lmax: int

    @property
    def size(self) -> int:
        return modes.mode_count(self.lmax)

    def apply(self, maps: Array) -> Array:
        if self.weight.ndim == 1:
            return transforms.adjoint(maps, self.lmax, self.weight)
        return transforms.adjoint(pixels.product(self.weight, maps), self.lmax)

    def adjoint(self, data: Array) -> Array:
        nside = healpix.nside_of(self.weight.shape[-1])
        if self.weight.ndim == 1:
            return transforms.synthesis(data, nside, self.weight)
        return pixels.product(self.weight, transforms.synthesis(data, nside))


@dataclass(frozen=True)
class KeptModes:
    """Z = Y' w, as in `Harmonic`, for one weight of T and another of polarisation."""

    weight: Array
    lmax: int

    @property
    def size(self) -> int:
        return modes.mode_count(self.lmax)

    def apply(self, maps: Array) -> Array:
        return transforms.adjoint(maps, self.lmax, self.weight)

    def adjoint(self, data: Array) -> Array:
        return transforms.synthesis(data, healpix.nside_of(self.weight.shape[1]), self.weight)


@dataclass(frozen=True)
class CutFirst:
    """Z for masks that differ between T and polarisation: each is cut before the `inner` Z."""

    kept: Array  # (Stokes, pixel), as numbers
    inner: Compression

    @property
    def size(self) -> int:
        return self.inner.size

    def apply(self, maps: Array) -> Array:
        return self.inner.apply(pixels.product(self.kept, maps))

    def adjoint(self, data: Array) -> Array:
        return pixels.product(self.kept, self.inner.adjoint(data))


@dataclass(frozen=True)
class WithoutTemplates:
    """Z for maps from which templates are first fitted out."""

    inner: Compression
    fit: TemplateFit

    @property
    def size(self) -> int:
        return self.inner.size

    def apply(self, maps: Array) -> Array:
        return self.fit.subtracted(self.inner.apply(maps), maps)

    def adjoint(self, data: Array) -> Array:
        return self.fit.subtracted_adjoint(self.inner.adjoint(data), data)


def without_templates(
    inner: Compression, templates: Templates, weight: Array, cache: SetupCache
) -> tuple[Compression, list[str]]:
    """The compression after a fit under this matrix in each pixel, and the fit's warnings."""
    if not templates:
        return inner, []
    made = cache.once(_fit, inner, templates, weight)
    return WithoutTemplates(inner, TemplateFit.of(made)), made["warnings"].tolist()


@step("QML fit of templates", version=1)
def _fit(inner: Compression, templates: Templates, weight: Array) -> Arrays:
    return fitted(templates, weight, inner.apply)


@dataclass(frozen=True)
class Resampled:
    """The paper's way: mask, smooth, and sample at the centres of the kept coarse pixels."""

    kept: Array
    nside: int  # of the coarse grid
    fwhm_deg: float

    @cached_property
    def smoothing(self) -> Array:
        """The Gaussian, as a matrix over the fields for each multipole."""
        beam = gaussian_beam(60 * self.fwhm_deg, 3 * healpix.nside_of(len(self.kept)) - 1)
        return beam[beam > _FAINTEST_SMOOTHING, None, None] * np.eye(len(TEB))

    @cached_property
    def harmonic(self) -> Harmonic:
        return Harmonic(read_only(self.kept.astype(float)), len(self.smoothing) - 1)

    @cached_property
    def coarse(self) -> KeptPixels:
        return KeptPixels(healpix.coarsen(self.harmonic.weight, self.nside) > 0.5)

    @property
    def size(self) -> int:
        return self.coarse.size

    def apply(self, maps: Array) -> Array:
        smooth = modes.mix(self.smoothing, self.harmonic.apply(maps))
        return self.coarse.apply(transforms.synthesis(smooth, self.nside))

    def adjoint(self, data: Array) -> Array:
        spread = transforms.adjoint(self.coarse.adjoint(data), self.harmonic.lmax)
        return self.harmonic.adjoint(modes.mix(self.smoothing, spread))
