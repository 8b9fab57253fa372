"""Spherical harmonic transforms of batches: the synthesis Y and its transpose Y'.

A result has the precision of the input. Each entry of `spins` takes one field if it is 0, and two
fields otherwise, so the default spins (0, 2) convert between T, E, B and T, Q, U.
"""

from collections.abc import Sequence

import numpy as np

from mcsim import backends
from mcsim.backends.interface import SPINS
from mcsim.base.arrays import Array
from mcsim.grids import healpix

_JACOBI_ITERATIONS = 3


def synthesis(
    modes: Array, nside: int, weight: Array | None = None, spins: Sequence[int] = SPINS
) -> Array:
    """Return the maps w Y a (field, pixel, realisation) of the `modes` a.

    The `weight` w is one map, or one map for each spin. By default it is 1.
    """
    return backends.current().synthesis(modes, nside, spins, weight)


def adjoint(
    maps: Array, lmax: int, weight: Array | None = None, spins: Sequence[int] = SPINS
) -> Array:
    """Return the modes Y' w x (field, mode, realisation) of the `maps` x.

    The `weight` w is one map, or one map for each spin. By default it is 1. The result is not
    multiplied by the pixel area.
    """
    return backends.current().adjoint(maps, lmax, spins, weight)


def analyse_map(values: Array, lmax: int, spin: int = 0) -> Array:
    """Return the modes Omega Y' x of a single map x (field, pixel), in double precision.

    Omega is the area of a pixel.
    """
    modes = adjoint(np.asarray(values, np.float64)[..., None], lmax, spins=[spin])
    return np.asarray(modes[..., 0]) * (4 * np.pi / values.shape[1])


def analyse_iteratively(maps: Array, lmax: int, spins: Sequence[int] = SPINS) -> Array:
    """Return the modes a for which Y a is closest to the full-sky `maps` x.

    Jacobi's iteration a <- a + Omega Y' (x - Y a) starts from Omega Y' x, where Omega is the area
    of a pixel. It runs three times, as in healpy's `map2alm`.
    """
    nside = healpix.nside_of(maps.shape[1])
    area = healpix.pixel_area(nside)
    modes = area * adjoint(maps, lmax, spins=spins)
    for _ in range(_JACOBI_ITERATIONS):
        residual = maps - synthesis(modes, nside, spins=spins)
        modes = modes + area * adjoint(residual, lmax, spins=spins)
    return modes
