"""Synthesis Y and its plain transpose Y', on batches, in the precision of their input."""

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
    """The maps w Y a, with one weight or one for each spin; by default T, Q, U from T, E, B."""
    return backends.current().synthesis(modes, nside, spins, weight)


def adjoint(
    maps: Array, lmax: int, weight: Array | None = None, spins: Sequence[int] = SPINS
) -> Array:
    """The modes Y' w x, with one weight or one for each spin; by default T, E, B from T, Q, U."""
    return backends.current().adjoint(maps, lmax, spins, weight)


def analyse_map(values: Array, lmax: int, spin: int = 0) -> Array:
    """The modes Omega Y' x of one map (field, pixel) as doubles, where Omega is a pixel's area."""
    modes = adjoint(np.asarray(values, np.float64)[..., None], lmax, spins=[spin])
    return np.asarray(modes[..., 0]) * (4 * np.pi / values.shape[1])


def analyse_iteratively(maps: Array, lmax: int, spins: Sequence[int] = SPINS) -> Array:
    """The modes a for which Y a is nearest to full-sky maps x, by Jacobi's iteration.

    a <- a + Omega Y' (x - Y a) starts from Omega Y' x, and runs three times as healpy's does.
    """
    nside = healpix.nside_of(maps.shape[1])
    area = healpix.pixel_area(nside)
    modes = area * adjoint(maps, lmax, spins=spins)
    for _ in range(_JACOBI_ITERATIONS):
        residual = maps - synthesis(modes, nside, spins=spins)
        modes = modes + area * adjoint(residual, lmax, spins=spins)
    return modes
