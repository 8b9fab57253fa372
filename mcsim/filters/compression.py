"""Compressions: linear maps Z from the unmasked pixels to a shorter data vector.

QML with dense matrices weights that vector by its inverse covariance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.base.notices import Notice
from mcsim.filters.templates import TemplateFit, Templates, fitted
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.beams import gaussian_beam
from mcsim.observation.model import ChannelModel
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import TEB

_FAINTEST_SMOOTHING = 1e-3  # the Gaussian is cut off where it falls below this value


class Compression(Protocol):
    """A linear map Z that compresses maps into the data vector of QML with dense matrices.

    Maps have the shape (Stokes, pixel, realisation). The data have the shape
    (field, data point, realisation).
    """

    @property
    def size(self) -> int:
        """The length of the compressed data vector of each field."""

    def apply(self, maps: Array) -> Array:
        """Compress the maps into the data vector of dense QML."""

    def adjoint(self, data: Array) -> Array:
        """Apply the transpose of the compression to a data vector, and return maps."""


@dataclass(frozen=True)
class KeptPixels:
    """The compression that selects the unmasked pixels."""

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
    """QML's compression that weights the maps and returns their harmonic modes up to `lmax`.

    `weight` may be one map, or two maps: one for T and one for polarisation.
    """

    grid: Grid
    weight: Array
    lmax: int

    @property
    def size(self) -> int:
        return modes.mode_count(self.lmax)

    def apply(self, maps: Array) -> Array:
        return transforms.adjoint(maps, self.grid, self.lmax, self.weight)

    def adjoint(self, data: Array) -> Array:
        return transforms.synthesis(data, self.grid, self.weight)


class NoiseWeighted(Harmonic):
    """The compression (W Y)' inverse(N), which loses nothing that the maps say about the sky.

    W Y takes the sky's modes to the pixels, through the pixel window W of a CAR grid. `weight` is
    inverse(N): a matrix over T, Q and U in each pixel, or the diagonal of that matrix.
    """

    def apply(self, maps: Array) -> Array:
        return transforms.sky_adjoint(pixels.product(self.weight, maps), self.grid, self.lmax)

    def adjoint(self, data: Array) -> Array:
        return pixels.product(self.weight, transforms.sky_synthesis(data, self.grid))


def hits_per_pixel(channel: ChannelModel) -> Array:
    """Return the hits per area times each pixel's relative area, which goes as 1 / sigma²."""
    return channel.hits * (channel.grid.areas() / channel.grid.mean_area)


@dataclass(frozen=True)
class CutFirst:
    """A compression of maps into QML's data vector that first masks the maps.

    T and polarisation may have different masks. `inner` is the compression that follows.
    """

    kept: Array  # shape (Stokes, pixel): 1.0 where a pixel is kept, and 0.0 elsewhere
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
    """A compression of maps into QML's data vector that first subtracts best-fit templates.

    `inner` is the compression that is applied after the subtraction.
    """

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
    inner: Compression, templates: Templates, grid: Grid, weight: Array, cache: SetupCache
) -> tuple[Compression, list[Notice]]:
    """Add the subtraction of best-fit templates to `inner`, QML's compression of the maps.

    Returns the new compression, and a warning for each template that cannot be fitted. `weight` is
    the fit's weight in each pixel, as a matrix over T, Q and U or as the diagonal of that matrix.
    """
    if not templates:
        return inner, []
    fit = cache.once(_fit, inner, templates, grid, weight)
    return WithoutTemplates(inner, fit), fit.warnings


@step("QML fit of templates", version=1)
def _fit(inner: Compression, templates: Templates, grid: Grid, weight: Array) -> TemplateFit:
    return fitted(templates, grid, weight, inner.apply)


@dataclass(frozen=True)
class Resampled:
    """The compression of Efstathiou (2006): mask the maps, smooth them, and resample them.

    The data are the values at the unmasked pixels of a coarse grid.
    """

    grid: Grid
    kept: Array
    coarse_grid: Grid
    fwhm_deg: float

    @cached_property
    def smoothing(self) -> Array:
        """The Gaussian smoothing beam, as a diagonal matrix over T, E and B for each l."""
        beam = gaussian_beam(60 * self.fwhm_deg, self.grid.highest_ell)
        return beam[beam > _FAINTEST_SMOOTHING, None, None] * np.eye(len(TEB))

    @cached_property
    def harmonic(self) -> Harmonic:
        return Harmonic(self.grid, read_only(self.kept.astype(float)), len(self.smoothing) - 1)

    @cached_property
    def coarse(self) -> KeptPixels:
        return KeptPixels(self.grid.coarsen(self.harmonic.weight, self.coarse_grid) > 0.5)

    @property
    def size(self) -> int:
        return self.coarse.size

    def apply(self, maps: Array) -> Array:
        smooth = modes.mix(self.smoothing, self.harmonic.apply(maps))
        return self.coarse.apply(transforms.synthesis(smooth, self.coarse_grid))

    def adjoint(self, data: Array) -> Array:
        spread = transforms.adjoint(self.coarse.adjoint(data), self.coarse_grid, self.harmonic.lmax)
        return self.harmonic.adjoint(modes.mix(self.smoothing, spread))
