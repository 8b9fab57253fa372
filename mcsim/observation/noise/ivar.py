"""Noise from maps of the inverse variance of each pixel (ivar), as ACT releases them.

With a spectrum N_l too, this is the model of Atkins et al. (2024): an isotropic field with that
spectrum, times a gain in each pixel that follows the rms noise per area.
"""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.observation.noise.measured import SplitSpectrum, floor_and_excess
from mcsim.observation.noise.per_area import mean_where_seen
from mcsim.observation.noise.terms import WhiteNoise

_ARCMIN = np.radians(1 / 60)
# An ivar map gives the white level only roughly, but a whole spectrum cannot lie far below it.
_LEAST_SHARE_OF_WHITE = 0.5


def root_of(ivar: Array, seen: Array) -> Array:
    """Return the rms of T, Q and U in µK, for `ivar` in µK^-2. It is 0 where not `seen`."""
    return np.divide(1, np.sqrt(ivar), out=np.zeros(ivar.shape), where=seen)


@step("white level of ivar", version=1)
def white_levels(roots: Sequence[Array], grid: Grid) -> Array:
    """Return the white-noise power of T, Q and U in µK² sr, at the mean of ivar per area.

    `roots` holds the rms of each split's term in the mean of the splits, or is a list of just that
    mean's rms. The ivar of the splits is summed. Q and U get one level, from their mean variance.
    """
    inverse = np.zeros((2, grid.pixels))
    for root in roots:
        variances = len(roots) ** 2 * np.array(WhiteNoise(root).variances)
        inverse += np.divide(1, variances, out=variances, where=variances > 0)
    t, p = (1 / mean_where_seen(row / grid.areas(), grid) for row in inverse)
    return np.array([t, p, p])


def depths(levels: Array) -> Array:
    """Convert white-noise powers in µK² sr to depths in µK arcmin."""
    return np.sqrt(levels) / _ARCMIN


@step("noise of a spectrum and ivar", version=1)
def with_spectrum(spectra: Array, grid: Grid, white: WhiteNoise, levels: Array) -> SplitSpectrum:
    """Return the noise that has the spectra N_l where the white noise of ivar is at its `levels`.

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
