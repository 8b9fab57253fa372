"""Measures the seconds that each kind of operation takes on this machine."""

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
_GROWTH = 2.7  # a transform's time goes as nside to this power: 2 for FFTs, and 3 for the rest


def measured(campaign: Campaign, precision: np.dtype) -> Work:
    """Time each kind of operation on one core of this machine, and return the seconds.

    A grid that is too large to time quickly is scaled up from a smaller grid.
    """
    shrink = max(campaign.settings.sky.nside // _LARGEST_TIMED_NSIDE, 1)
    nside, lmax = campaign.settings.sky.nside // shrink, max(campaign.lmax // shrink, 2)
    batch_width = backends.current().batch_width(nside * shrink)

    def transform(dtype: np.dtype, width: int) -> float:
        modes = Stream(0, range(width)).unit_modes(lmax, dtype)
        both = _best(lambda: _awaited(transforms.adjoint(transforms.synthesis(modes, nside), lmax)))
        return both / (2 * width) * shrink**_GROWTH

    usual = transform(precision, campaign.recipe_width or batch_width)
    stream, window = Stream(0, range(batch_width)), np.ones(12 * nside**2)
    matrix, small = np.ones((1000, 1000)), np.ones(4)
    return Work(
        transforms=usual,
        precise_transforms=transform(np.dtype(float), batch_width),
        windows=_best(lambda: windows.cross_spectra(window, window, 2 * lmax)) * shrink**_GROWTH,
        symbols=_best(lambda: kernels.by_3j([(np.ones(401), "++")] * 4, 200, 200)) / 200**3,
        deviates=_best(lambda: _awaited(stream.normals(len(window), precision)))
        / (len(window) * batch_width),
        flops=_best(lambda: matrix @ matrix) / 2e9,
        passes=_best(lambda: np.concatenate([matrix + matrix] * 4)) / 5e6,
        calls=_best(lambda: [small + small for _ in range(10**4)]) / 1e4,
    )


def _awaited(batch: Array) -> float:
    """Read one number of a batch, which waits until a GPU has finished computing it."""
    return float(batch[(0,) * batch.ndim])


def _best(work: Callable[[], object]) -> float:
    """Return the shortest of three timings of `work`, in seconds."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
