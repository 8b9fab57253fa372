"""1/f noise as ground experiments quote it: N_l (l / knee)^slope, modulated by the hits."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.grids import healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.terms import Survey
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import BB, EE, TEB, TT

KneeEll = Annotated[float, Meta(ge=0, le=1e5)]
Slope = Annotated[float, Meta(ge=-6, lt=0)]


class Knee(Struct, frozen=True):
    """The multipoles at which it equals the white noise, and its slopes, for T and for P."""

    ell_t: KneeEll = 0.0
    ell_p: KneeEll = 0.0
    slope_t: Slope = -1.0
    slope_p: Slope = -1.0

    def build(self, survey: Survey, cache: SetupCache) -> "ModulatedNoise":
        return ModulatedNoise(**cache.once(_knee, self, survey))

    def cost(self, size: Size) -> Cost:
        return modulated_cost(size)


def modulated_cost(size: Size) -> Cost:
    draw = Work(transforms=1, deviates=3 * size.lmax**2, passes=size.pixels)
    bias = Work(windows=2, passes=100 * size.lmax**2)
    return Cost(stored_bytes=8 * 3 * size.pixels, serial=bias, each=draw)


@step("knee", version=1)
def _knee(knee: Knee, survey: Survey) -> Arrays:
    """The spectrum Omega (l / knee)^slope, and a gain of the white noise's sigma in each pixel."""
    ell = np.arange(2.0, survey.lmax + 1)
    in_t, in_p = (knee.ell_t / ell) ** -knee.slope_t, (knee.ell_p / ell) ** -knee.slope_p
    spectra = np.pad(TEB.table({TT: in_t, EE: in_p, BB: in_p}), [(0, 0), (2, 0)])
    t, p = np.sqrt(survey.white.variances)
    return {"spectra": spectra * 4 * np.pi / len(t), "gain": np.array([t, p, p])}


@dataclass(frozen=True)
class ModulatedNoise:
    """An isotropic field with these auto-spectra, times a gain g per pixel: N = g Y N_l Y' g."""

    spectra: Array  # (spectrum, l)
    gain: Array  # (Stokes, pixel), the same for Q and U

    @property
    def lmax(self) -> int:
        return self.spectra.shape[1] - 1

    def add_draw(self, spent: Array, stream: Stream, scale: float) -> Array:
        unit = stream.unit_modes(self.lmax, spent.dtype)
        return self._add(spent, modes.mix(scale * np.sqrt(TEB.matrices(self.spectra)), unit))

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        seen = transforms.adjoint(pixels.product(self.gain, maps), self.lmax)
        return self._add(spent, modes.mix(TEB.matrices(self.spectra), seen))

    def _add(self, spent: Array, field: Array) -> Array:
        maps = transforms.synthesis(field, healpix.nside_of(spent.shape[1]))
        return pixels.product(self.gain, maps, spent)
