"""The harmonic modes of a user's maps of the signal, which only a whole sphere determines."""

import math

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid, ImageFilter
from mcsim.sphere import transforms


def covers_the_sphere(grid: Grid) -> bool:
    """Return whether a grid is the whole sphere, and not a band or a patch."""
    return math.isclose(grid.mean_area * grid.pixels, 4 * math.pi)


def without_window(maps: Array, grid: Grid) -> Array:
    """Divide maps of the signal by the pixel window of a CAR grid. `maps` may be overwritten."""
    if grid.image_window is None:
        return maps
    inverse = ImageFilter(*(1 / factors for factors in grid.image_window))
    return backends.current().filter_image(maps, inverse)


def modes_of_signal(maps: Array, grid: Grid, lmax: int) -> Array:
    """Return the modes of which `transforms.sky_synthesis` makes `maps`, which may be overwritten.

    Raises InputError on a band or a patch.
    """
    if not covers_the_sphere(grid):
        raise InputError(
            'an estimator of kind "input" and run.control_variates need the full-sky spectra of '
            f"each signal, but your maps of the signal cover only {grid}",
            "Remove that estimator or that key, or give maps and a sky.car of the whole sphere",
            kind="needs the whole sphere",
        )
    return transforms.analyse_iteratively(without_window(maps, grid), grid, lmax)
