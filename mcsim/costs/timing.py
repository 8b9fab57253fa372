"""Times each kind of operation on this machine, for `mcsim plan`."""

import time
import timeit
from collections.abc import Callable

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.costs.effort import fourier_points, typical_transform
from mcsim.grids.grid import ImageFilter
from mcsim.observation.cost import Size, Work
from mcsim.observation.streams import Stream
from mcsim.sphere import kernels, transforms, windows
from mcsim.sphere.labels import STOKES

_MOST_TIMED_POINTS = 2**20  # a little more than the pixels at nside 256


def measured_seconds(campaign: Campaign, precision: np.dtype) -> Work:
    """Time each kind of operation on one core of this machine, and return the seconds.

    The CPU is timed in processor time, which other programs change little. On a fine grid, the
    transforms are timed on a coarser grid, and their times are scaled up.
    """
    size, backend, shrink = campaign.settings.size(), backends.current(), 1
    while fourier_points(size) > _MOST_TIMED_POINTS * shrink**2:
        shrink *= 2
    grid = size.grid.coarser(shrink)
    lmax = max(min(size.lmax // shrink, grid.highest_ell), 2)
    growth = typical_transform(size) / typical_transform(Size(grid, lmax))
    batch_width = backend.batch_width(size.grid, size.lmax)  # of whole maps
    in_zones = backend.batch_width(size.grid, size.lmax, within_rings=True)

    def transform(dtype: np.dtype, width: int) -> float:
        modes = Stream(0, range(width)).unit_modes(lmax, dtype)
        both = _best(
            lambda: _awaited(transforms.adjoint(transforms.synthesis(modes, grid), grid, lmax))
        )
        return both / (2 * width) * growth

    def image_filter() -> float:
        factors = ImageFilter(*(-np.ones(count) for count in grid.shape))
        maps = backend.stack(
            [np.ones((grid.pixels, batch_width), precision)] * len(STOKES), precision
        )
        seconds = _best(lambda: _awaited(backend.filter_image(maps, factors)))
        return seconds / batch_width * size.pixels / grid.pixels

    with backends.using(backends.default()):
        single = transform(precision, 1)
    stream, window = Stream(0, range(batch_width)), np.ones(grid.pixels)
    matrix, small = np.ones((1000, 1000)), np.ones(4)
    deviates = max(grid.pixels, (lmax + 1) ** 2)
    call = _best(lambda: [small + small for _ in range(10**4)]) / 1e4
    return Work(
        transforms=transform(precision, in_zones),
        precise_transforms=transform(np.dtype(float), in_zones),
        single_transforms=single,
        windows=_best(lambda: windows.cross_spectra(window, window, grid, 2 * lmax)) * growth,
        symbols=_best(lambda: kernels.by_3j([(np.ones(401), "++")] * 4, 200, 200)) / 200**3,
        deviates=_best(lambda: _awaited(stream.normals(deviates, precision)))
        / (deviates * batch_width),
        flops=_best(lambda: matrix @ matrix) / 2e9,
        passes=_best(lambda: np.concatenate([matrix + matrix] * 4)) / 5e6,
        calls=call,
        image_filters=image_filter() if len(grid.shape) == 2 else 0,
        searches=0.8 * call,
    )


def _awaited(batch: Array) -> float:
    """Wait until a GPU has finished computing an array, by reading one number from it."""
    return float(batch[(0,) * batch.ndim])


def _best(work: Callable[[], object]) -> float:
    """Return the shortest of three timings of `work`, in seconds."""
    clock = time.perf_counter if backends.current().accelerator() else time.process_time
    return min(timeit.repeat(work, timer=clock, number=1, repeat=3))
