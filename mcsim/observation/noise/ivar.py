"""Noise from maps of the inverse variance of each pixel (ivar), as ACT releases them.

With a spectrum N_l too, this is the model of Atkins et al. (2024): an isotropic field with that
spectrum, times a gain in each pixel that follows the rms noise per area.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid
from mcsim.observation.noise.measured import SplitSpectrum, floor_and_excess
from mcsim.observation.noise.terms import ModulatedNoise, WhiteNoise
from mcsim.sphere import pixels

_ARCMIN = np.radians(1 / 60)
# An ivar map gives the white level only roughly, but a whole spectrum cannot lie far below it.
_LEAST_SHARE_OF_WHITE = 0.5


def root_of(ivar: Array, seen: Array) -> Array:
    """Return the rms of T, Q and U in µK, for `ivar` in µK^-2. It is 0 where not `seen`."""
    return np.divide(1, np.sqrt(ivar), out=np.zeros(ivar.shape), where=seen)


@step("white level of ivar", version=1)
def white_levels(white: WhiteNoise, mask: Array, grid: Grid) -> Array:
    """Return the N_l of T, Q and U that white noise has when it is measured with a mask w.

    It is <w² sigma² q> / <w²> in µK² sr, where <> is the mean over the sky, and q is a pixel's
    weight in that mean, which is nearly its area. Q and U get one level, from their mean variance.
    """
    t, p = (
        grid.sky_mean(square * variance * grid.quadrature()) / grid.sky_mean(square)
        for square, variance in zip(pixels.by_stokes(mask**2)[:2], white.variances, strict=True)
    )
    return np.array([t, p, p])


def depths(levels: Array) -> Array:
    """Convert white-noise powers in µK² sr to depths in µK arcmin."""
    return np.sqrt(levels) / _ARCMIN


@step("noise of a spectrum and ivar", version=1)
def with_spectrum(spectra: Array, grid: Grid, white: WhiteNoise, levels: Array) -> SplitSpectrum:
    """Return noise with the pattern of `white` that measures as N_l, if `white` gives `levels`.

    N_l is the whole noise, so it takes the place of `white`, and is not added to it. In each pixel
    it is multiplied by sigma² A / level. If N_l is zero for T or for polarisation, that field keeps
    the noise `white`.

    Raises InputError if N_l falls so far below `levels` that it cannot hold the white noise.
    """
    floor, excess = floor_and_excess(spectra)
    is_given = np.array([spectra[0].any(), *[spectra[1:].any()] * 2])
    shares = np.where(is_given, floor / levels, 1)
    if shares.min() < _LEAST_SHARE_OF_WHITE:
        row = int(shares.argmin())
        raise InputError(
            "with noise.ivar, noise.spectrum must be the whole noise, white noise included. But "
            f"its {'EE or BB' if row else 'TT'} falls to {floor[row]:.4g} uK^2 sr, and the white "
            f"noise of ivar is {levels[row]:.4g}",
            "Add that white level to a spectrum that lacks it. Give the spectrum of the mean of "
            "the splits, before any filter. If only the pattern of the ivar is right, give its "
            "plane of T as noise.hits instead",
            kind="spectrum below ivar",
        )
    t, p = white.variances
    gain = np.sqrt(np.array([t, p, p]) * grid.areas() / levels[:, None])
    return SplitSpectrum(
        WhiteNoise(np.sqrt(shares)[:, None] * white.root), ModulatedNoise(grid, excess, gain)
    )
