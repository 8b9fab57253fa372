"""The seconds that each kind of operation takes, as measured on this core."""

import time
from collections.abc import Callable

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.observation.cost import Work
from mcsim.observation.streams import Stream
from mcsim.sphere import kernels, transforms, windows

_LARGEST_TIMED_NSIDE = 256
_GROWTH = 2.7  # of a transform with nside: its FFTs grow as nside^2, and the rest as nside^3


def measured(campaign: Campaign, precision: np.dtype) -> Work:
    """Those of one core of this machine.

    A grid too large to time quickly is scaled up from a smaller one of the same shape.
    """
    shrink = max(campaign.settings.sky.nside // _LARGEST_TIMED_NSIDE, 1)
    nside, lmax = campaign.settings.sky.nside // shrink, max(campaign.lmax // shrink, 2)
    whole = backends.current().batch_width(nside * shrink)

    def transform(dtype: np.dtype, width: int) -> float:
        modes = Stream(0, range(width)).unit_modes(lmax, dtype)
        both = _best(lambda: _awaited(transforms.adjoint(transforms.synthesis(modes, nside), lmax)))
        return both / (2 * width) * shrink**_GROWTH

    usual = transform(precision, campaign.recipe_width or whole)
    stream, window = Stream(0, range(whole)), np.ones(12 * nside**2)
    matrix, small = np.ones((1000, 1000)), np.ones(4)
    return Work(
        transforms=usual,
        precise_transforms=transform(np.dtype(float), whole),
        windows=_best(lambda: windows.cross_spectra(window, window, 2 * lmax)) * shrink**_GROWTH,
        symbols=_best(lambda: kernels.by_3j([(np.ones(401), "++")] * 4, 200, 200)) / 200**3,
        deviates=_best(lambda: _awaited(stream.normals(len(window), precision)))
        / (len(window) * whole),
        flops=_best(lambda: matrix @ matrix) / 2e9,
        passes=_best(lambda: np.concatenate([matrix + matrix] * 4)) / 5e6,
        calls=_best(lambda: [small + small for _ in range(10**4)]) / 1e4,
    )


def _awaited(batch: Array) -> float:
    """A device returns before it has finished, unless a number is asked of it."""
    return float(batch[(0,) * batch.ndim])


def _best(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
