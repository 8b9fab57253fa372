"""1/f noise as ground experiments quote it: N_l (l / knee)^slope, modulated by the hits."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from mcsim.arrays import Array
from mcsim.observation.noise import Survey
from mcsim.observation.streams import Stream
from mcsim.sphere import grid, modes, pixels, transforms
from mcsim.sphere.filters import LocalFilter

KneeEll = Annotated[float, Meta(ge=0, le=1e5)]
Slope = Annotated[float, Meta(ge=-6, lt=0)]


class Knee(Struct, frozen=True):
    ell_t: KneeEll = 0.0
    ell_p: KneeEll = 0.0
    slope_t: Slope = -1.0
    slope_p: Slope = -1.0

    def build(self, survey: Survey) -> "KneeNoise":
        ell = np.arange(2.0, survey.lmax + 1)
        spectra = np.zeros((6, survey.lmax + 1))
        spectra[0, 2:] = (self.ell_t / ell) ** -self.slope_t
        spectra[1:3, 2:] = (self.ell_p / ell) ** -self.slope_p
        t, p = np.sqrt(survey.white.variances)
        return KneeNoise(spectra * 4 * np.pi / len(t), np.array([t, p, p]))


@dataclass(frozen=True)
class KneeNoise:
    """An isotropic field with these spectra, times a gain in every pixel."""

    spectra: Array
    gain: Array  # (field, pixel)

    def draw(self, maps: Array, stream: Stream, scale: float) -> None:
        unit = stream.unit_modes(self._lmax, maps.dtype)
        self._add(maps, modes.mix(scale * np.sqrt(modes.field_matrices(self.spectra)), unit))

    def add_covariance(self, total: Array, maps: Array) -> None:
        seen = transforms.adjoint(pixels.product(self.gain, maps), self._lmax)
        self._add(total, modes.mix(modes.field_matrices(self.spectra), seen))

    def bias(self, filter: LocalFilter) -> Array:
        in_t = (np.arange(6) == 0)[:, None]
        t = filter.coupling(self._lmax, self.gain[0]).apply(self.spectra * in_t)
        return t + filter.coupling(self._lmax, self.gain[1]).apply(self.spectra * ~in_t)

    @property
    def _lmax(self) -> int:
        return self.spectra.shape[1] - 1

    def _add(self, total: Array, field: Array) -> None:
        maps = transforms.synthesis(field, grid.nside_of(total.shape[1]))
        pixels.add_product(total, self.gain, maps)
