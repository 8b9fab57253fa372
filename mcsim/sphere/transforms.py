"""The spherical harmonic synthesis Y and its transpose Y', for many realisations at once.

A result has the precision of the input. The argument `spins` lists the spins of the fields in
order. Spin 0 uses one field, and any other spin uses two. So the default spins (0, 2) convert
between T, E, B and T, Q, U.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mcsim import backends
from mcsim.backends.interface import SPINS, RandomModes, lmax_of
from mcsim.base.arrays import Array, read_only
from mcsim.grids.grid import Grid, ImageFilter

_JACOBI_ITERATIONS = 3


def synthesis(
    modes: Array, grid: Grid, weight: Array | None = None, spins: Sequence[int] = SPINS
) -> Array:
    """Transform harmonic coefficients to maps, and multiply the maps by `weight`.

    `modes` has the shape (field, mode, realisation), and the result has the shape (field, pixel,
    realisation). `weight` is one map, or one map for each spin. By default it is 1.
    """
    return backends.current().synthesis(modes, grid, spins, weight)


def adjoint(
    maps: Array, grid: Grid, lmax: int, weight: Array | None = None, spins: Sequence[int] = SPINS
) -> Array:
    """Multiply maps by `weight`, and apply the transpose of the spherical harmonic synthesis.

    The result has the shape (field, mode, realisation), and is not multiplied by the pixel area.
    `weight` is one map, or one map for each spin. By default it is 1.
    """
    return backends.current().adjoint(maps, grid, lmax, spins, weight)


def sky_program(modes: Array | RandomModes, grid: Grid) -> Array:
    """Return the maps of `sky_synthesis`, which may be a program on any grid (see `Backend`)."""
    backend, (modes, rest) = backends.current(), _windowed_by_order(modes, grid)
    maps = backend.add_synthesis(None, modes, grid, None)
    return backend.filter_image(maps, rest) if rest else maps


def sky_synthesis(modes: Array, grid: Grid, weight: Array | None = None) -> Array:
    """Return the T, Q, U maps W w Y a of a sky signal whose beam-smoothed modes are a.

    w is `weight`. W is the pixel window of a CAR grid, which acts on the image, and on the signal
    alone. The window of HEALPix is already in the beam, so W is 1 there.
    """
    if weight is not None:
        return through_pixels(synthesis(modes, grid, weight), grid)
    modes, rest = _windowed_by_order(modes, grid)
    maps = synthesis(modes, grid)
    return backends.current().filter_image(maps, rest) if rest else maps


def _windowed_by_order(modes: Array | RandomModes, grid: Grid) -> tuple[Any, ImageFilter | None]:
    """Apply the part of a CAR grid's pixel window that acts on modes, and return the rest too.

    Along a whole ring the window is a factor on each m, which saves half of the image's FFTs.
    """
    window = grid.image_window
    if window is None or not grid.rings.are_whole:
        return modes, window
    factors = _window_by_mode(grid, lmax_of(modes))
    rest = window._replace(across=np.ones(len(window.across)))
    if isinstance(modes, RandomModes):
        return modes._replace(factors=factors), rest
    entries = {(field, field): factors for field in range(len(modes))}
    return backends.current().pointwise(entries, modes), rest


@lru_cache(maxsize=2)
def _window_by_mode(grid: Grid, lmax: int) -> Array:
    """Return the pixel window along whole rings, at the order m of each real mode."""
    assert grid.image_window is not None
    by_place = grid.image_window.across.take(np.arange(1, 2 * lmax + 2) // 2, mode="wrap")
    return read_only(np.concatenate([by_place[: 2 * ell + 1] for ell in range(lmax + 1)]))


def sky_adjoint(maps: Array, grid: Grid, lmax: int, weight: Array | None = None) -> Array:
    """Apply the transpose of `sky_synthesis` to T, Q, U maps, and return modes up to `lmax`."""
    if grid.image_window:
        maps = through_pixels(backends.current().stack(maps, maps.dtype), grid)
    return adjoint(maps, grid, lmax, weight)


def through_pixels(maps: Array, grid: Grid) -> Array:
    """Apply the pixel window of a CAR grid to maps of the signal, which may be overwritten."""
    window = grid.image_window
    return backends.current().filter_image(maps, window) if window else maps


def analysis(maps: Array, grid: Grid, lmax: int, spins: Sequence[int] = SPINS) -> Array:
    """Return the harmonic coefficients Y' q x of maps x, where q is each pixel's weight in a sum.

    On HEALPix, q is the area of a pixel. There is no iteration.
    """
    weight = grid.quadrature()
    if isinstance(weight, float):
        return weight * adjoint(maps, grid, lmax, spins=spins)
    return adjoint(maps, grid, lmax, weight, spins)


def analyse_map(values: Array, grid: Grid, lmax: int, spin: int = 0) -> Array:
    """Return the harmonic coefficients of one map of shape (field, pixel), in double precision."""
    modes = analysis(np.asarray(values, np.float64)[..., None], grid, lmax, [spin])
    return np.asarray(modes[..., 0])


def analyse_iteratively(maps: Array, grid: Grid, lmax: int, spins: Sequence[int] = SPINS) -> Array:
    """Return the harmonic coefficients up to `lmax` that best fit full-sky maps.

    The first estimate is a plain sum over the pixels. It is then corrected three times by
    transforming the residual maps (Jacobi's iteration), as in healpy's `map2alm`.
    """
    modes = analysis(maps, grid, lmax, spins)
    for _ in range(_JACOBI_ITERATIONS):
        residual = maps - synthesis(modes, grid, spins=spins)
        modes = modes + analysis(residual, grid, lmax, spins)
    return modes
