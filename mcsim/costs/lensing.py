"""Estimates the time and the memory that [sky.lensing] adds to the simulation of skies."""

from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.config.keys import ObservationSettings
from mcsim.grids.healpix import Healpix
from mcsim.observation.cost import Work
from mcsim.observation.effects.lensing import batch_width

_PIXELS_PER_SQUARED_DEGREE = 0.4  # of a Gauss-Legendre grid whose polar rings are short
_MOST_BYTES_OF_RINGS = 4e8  # the batched code holds only a group of rings at a time


class LensingCost(NamedTuple):
    """The work of lensing one sky, and the bytes that an MPI rank needs while it lenses skies."""

    each: Work
    working_bytes: float


def lensing_cost(settings: ObservationSettings) -> LensingCost:
    """Estimate the work and memory of lensing. Each sky is lensed once, for all the channels."""
    sky, keys = settings.sky, settings.sky.lensing
    if keys is None:
        return LensingCost(Work(), 0)
    assert keys.lmax is not None and sky.lmax is not None
    dtype = np.dtype(np.float64 if settings.run.precision == "double" else np.float32)
    lmax = max(2 * (sky.simulate_nside or 0), sky.lmax)
    degree, modes = 2 * keys.lmax + lmax, keys.lmax**2
    legendre, pixels = modes * degree, _PIXELS_PER_SQUARED_DEGREE * degree**2
    width = batch_width(keys.lmax, dtype)
    if keys.method == "remap":  # which is always in double precision
        work, size = Work(flops=10 * legendre, passes=900 * pixels), 80 * pixels + 100 * modes
    elif (
        width == 1
        or backends.current().batch_width(
            Healpix(sky.simulate_nside) if sky.simulate_nside else sky.grid, lmax
        )
        == 1
    ):
        work = Work(flops=10 * legendre, passes=300 * pixels) * (dtype.itemsize / 4)
        size = dtype.itemsize * (10 * pixels + 12 * modes)
    else:
        work = Work(flops=1.5 * legendre, passes=16 * pixels) * (dtype.itemsize / 4)
        of_rings = min(6 * dtype.itemsize * width * keys.lmax * degree, _MOST_BYTES_OF_RINGS)
        size = dtype.itemsize * width * (9 * modes + 4 * lmax**2) + of_rings
    return LensingCost(work + Work(deviates=3 * modes), size)
