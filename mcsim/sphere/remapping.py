"""Moves the T, Q and U of one sky along the gradient of a lensing potential.

The method is that of Reinecke, Belkner and Carron (2023). The unlensed sky is evaluated at the
deflected position of each pixel, and Q + iU is turned by exp(2i gamma), where gamma is the angle
between the meridians at the two ends of the path.
"""

import ducc0
import numpy as np

from mcsim.backends import threads
from mcsim.backends.ducc import fields_by_spin, from_alm, to_alm
from mcsim.backends.gauss_legendre import gauss_rings
from mcsim.backends.interface import SPINS, lmax_of
from mcsim.base.arrays import Array
from mcsim.grids.grid import Rings

_ACCURACY = 1e-8  # of the interpolation to the deflected positions, relative to the maps' rms


def deflected_maps(modes: Array, rings: Rings) -> Array:
    """Return the lensed T, Q and U of one sky on some rings, with shape (Stokes, pixel).

    `modes` holds the real modes of the unlensed T, the unlensed E and the potential phi, with shape
    (3, mode). The unlensed sky has no B. The rings must be whole.
    """
    t, e, potential = to_alm(np.asarray(modes, np.float64))[:, None]
    options = {"lmax": lmax_of(modes), "nthreads": threads.count()}
    deflection = ducc0.sht.synthesis_deriv1(alm=potential, **_places(rings), **options)
    angles = ducc0.misc.get_deflected_angles(
        deflect=deflection.T, calc_rotation=True, nthreads=threads.count(), **_places(rings)
    )
    del deflection
    maps, options = np.empty((3, len(angles))), options | {"loc": angles[:, :2]}
    ducc0.sht.synthesis_general(alm=t, map=maps[:1], spin=0, epsilon=_ACCURACY, **options)
    ducc0.sht.synthesis_general(
        alm=e, map=maps[1:], spin=2, mode="GRAD_ONLY", epsilon=_ACCURACY, **options
    )
    polarisation = maps[1] + 1j * maps[2]
    ducc0.misc.lensing_rotate(polarisation, angles[:, 2], 2, threads.count())
    maps[1], maps[2] = polarisation.real, polarisation.imag
    return maps


def remapped(modes: Array, lmax: int) -> Array:
    """Return the lensed T, E and B modes of one sky up to `lmax`, with shape (field, mode).

    `modes` is as for `deflected_maps`. If those modes end at L, the lensed sky has multipoles up to
    2L at first order. So it is made on a grid of degree 2L + `lmax`, where E cannot alias into B.
    """
    rings = gauss_rings(2 * lmax_of(modes) + lmax)
    maps = deflected_maps(modes, rings)
    options = {"lmax": lmax, "ringfactor": rings.weight, "nthreads": threads.count()}
    alm = [
        ducc0.sht.adjoint_synthesis(map=maps[fields], spin=spin, **_places(rings), **options)
        for spin, fields in fields_by_spin(SPINS)
    ]
    return from_alm(np.concatenate(alm), lmax)


def _places(rings: Rings) -> dict[str, Array]:
    """Return the positions of the pixels, as the keyword arguments of ducc0's transforms."""
    return {"theta": rings.theta, **rings.for_ducc()}
