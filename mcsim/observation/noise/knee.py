"""1/f noise: the white-noise spectrum times (l / knee)^slope, scaled in each pixel by the hits."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from mcsim.base.cache import SetupCache, step
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.terms import ModulatedNoise, Survey
from mcsim.sphere.labels import BB, EE, TEB, TT

KneeEll = Annotated[float, Meta(ge=0, le=1e5)]
Slope = Annotated[float, Meta(ge=-6, lt=0)]


class Knee(Struct, frozen=True):
    """The settings of [noise.knee].

    Attributes
    ----------
    ell_t, ell_p
        The multipoles at which the 1/f noise equals the white noise, for T and for polarisation.
    slope_t, slope_p
        The exponents of the power law in l, for T and for polarisation.
    """

    ell_t: KneeEll = 0.0
    ell_p: KneeEll = 0.0
    slope_t: Slope = -1.0
    slope_p: Slope = -1.0
    acts_within_rings = True

    def build(self, survey: Survey, cache: SetupCache) -> ModulatedNoise:
        return cache.once(_knee, self, survey)

    def cost(self, size: Size) -> Cost:
        return modulated_cost(size)


def modulated_cost(size: Size) -> Cost:
    """Estimate the memory and work for noise that is an isotropic field times a gain map."""
    draw = Work(transforms=1, deviates=3 * size.lmax**2, passes=size.pixels)
    bias = Work(windows=2, passes=100 * size.lmax**2)
    return Cost(stored_bytes=8 * 3 * size.pixels, serial=bias, each=draw)


@step("knee", version=1)
def _knee(knee: Knee, survey: Survey) -> ModulatedNoise:
    """Return the 1/f noise, as an isotropic random field times each pixel's white-noise rms.

    The field has the spectrum a (l / knee)^slope, where a = 4 pi / pixels. A pixel of the area A
    has the gain sigma sqrt(A / a), so the power there is sigma² A (l / knee)^slope.
    """
    ell = np.arange(2.0, survey.lmax + 1)
    in_t, in_p = (knee.ell_t / ell) ** -knee.slope_t, (knee.ell_p / ell) ** -knee.slope_p
    spectra = np.pad(TEB.table({TT: in_t, EE: in_p, BB: in_p}), [(0, 0), (2, 0)])
    grid = survey.grid
    t, p = np.sqrt(np.multiply(survey.white.variances, grid.areas() / (4 * np.pi / grid.pixels)))
    return ModulatedNoise(grid, spectra * 4 * np.pi / grid.pixels, np.array([t, p, p]))
